# Few requests for large objects beside many for small ones. Set the objective to requests,
# and the small objects get the space.
model: lru
slots: 2000
rate: 100
duration: 1h
seed: 1
slot_size: 1MiB
allocator:
  objective: bytes
providers:
  - {name: films, share: 30, objects: 20000, zipf: 0.9, object_size: 2MiB}
  - {name: music, share: 20, objects: 100000, zipf: 0.8, object_size: 256KiB}
  - {name: news, share: 50, objects: 1000000, zipf: 0.7, object_size: 32KiB}
