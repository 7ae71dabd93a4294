# Experiment B: ten providers, two of them idle. 10^8 objects in all. Experiments C and D
# sweep its period, rate and slots.
model: ideal
slots: 1000000
rate: 100
duration: 1h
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
