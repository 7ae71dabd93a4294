# Experiment A: four providers. 10^8 objects in all.
model: ideal
slots: 100000
rate: 100
duration: 1h
seed: 1
providers:
  - {name: films, share: 13, objects: 25000000, zipf: 0.8}
  - {name: news, share: 75, objects: 25000000, zipf: 0.8}
  - {name: games, share: 2, objects: 25000000, zipf: 0.8}
  - {name: music, share: 10, objects: 25000000, zipf: 0.8}
