# Half of all requests come from a provider whose objects are hardly ever asked for twice.
model: lru
slots: 10000
rate: 100
duration: 1h
seed: 1
providers:
  - {name: films, share: 30, objects: 100000, zipf: 0.8}
  - {name: news, share: 15, objects: 100000, zipf: 0.8}
  - {name: games, share: 5, objects: 100000, zipf: 0.8}
  - {name: flood, share: 50, objects: 100000, zipf: 0.1}
