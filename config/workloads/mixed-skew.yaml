# Equal shares, but some catalogues repay caching far better than others.
model: lru
slots: 10000
rate: 100
duration: 1h
seed: 1
providers:
  - {name: films, share: 1, objects: 1000000, zipf: 0.5}
  - {name: news, share: 1, objects: 1000000, zipf: 0.7}
  - {name: games, share: 1, objects: 1000000, zipf: 0.9}
  - {name: music, share: 1, objects: 1000000, zipf: 1.2}
