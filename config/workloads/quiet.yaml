# One request a second: the loop has about ten requests a period to learn from.
model: lru
slots: 2000
rate: 1
duration: 10h
seed: 1
providers:
  - {name: films, share: 13, objects: 25000, zipf: 0.8}
  - {name: news, share: 75, objects: 25000, zipf: 0.8}
  - {name: games, share: 2, objects: 25000, zipf: 0.8}
  - {name: music, share: 10, objects: 25000, zipf: 0.8}
