# Scenario A for ten hours, so that warming up counts for little.
model: lru
slots: 100000
rate: 100
duration: 10h
seed: 1
providers:
  - {name: films, share: 13, objects: 25000000, zipf: 0.8}
  - {name: news, share: 75, objects: 25000000, zipf: 0.8}
  - {name: games, share: 2, objects: 25000000, zipf: 0.8}
  - {name: music, share: 10, objects: 25000000, zipf: 0.8}
