# Large objects beside small ones, whose providers trade shares halfway.
model: lru
slots: 10000
rate: 100
duration: 2h
seed: 1
providers:
  - {name: films, share: 75, objects: 100000, zipf: 0.8}
  - {name: news, share: 25, objects: 100000, zipf: 1.0, object_size: 64KiB}
changes:
  - at: 1h
    shares: {films: 25, news: 75}
