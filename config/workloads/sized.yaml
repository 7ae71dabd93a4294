# Recorded sizes: pages of a few kilobytes share a cache with a CDN's large files.
# docs/lab.md says where the traces are from. Name their folder with --traces.
model: lru
slots: 2000
rate: 100
providers:
  - {name: web, trace: adaptsize-web.csv.gz}
  - {name: cdn, trace: tragen-sample.csv.gz}
