# The paper's scenario B on real LRU: two large providers, six small and two idle.
model: lru
slots: 1000000
rate: 100
duration: 10h
seed: 1
providers:
  - {name: cp1, share: 70, objects: 10000000, zipf: 0.8}
  - {name: cp2, share: 24, objects: 10000000, zipf: 0.8}
  - {name: cp3, share: 1, objects: 10000000, zipf: 0.8}
  - {name: cp4, share: 1, objects: 10000000, zipf: 0.8}
  - {name: cp5, share: 1, objects: 10000000, zipf: 0.8}
  - {name: cp6, share: 1, objects: 10000000, zipf: 0.8}
  - {name: cp7, share: 1, objects: 10000000, zipf: 0.8}
  - {name: cp8, share: 1, objects: 10000000, zipf: 0.8}
  - {name: cp9, share: 0, objects: 10000000, zipf: 0.8}
  - {name: cp10, share: 0, objects: 10000000, zipf: 0.8}
