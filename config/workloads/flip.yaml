# Scenario A's shares, reversed halfway.
model: lru
slots: 10000
rate: 100
duration: 2h
seed: 1
providers:
  - {name: films, share: 13, objects: 100000, zipf: 0.8}
  - {name: news, share: 75, objects: 100000, zipf: 0.8}
  - {name: games, share: 2, objects: 100000, zipf: 0.8}
  - {name: music, share: 10, objects: 100000, zipf: 0.8}
changes:
  - at: 1h
    shares: {films: 10, news: 2, games: 75, music: 13}
