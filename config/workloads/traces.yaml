# Four recorded traces, with objects of one slot. docs/lab.md says where they come from;
# name their folder with --traces.
model: lru
slots: 2000
rate: 100
seed: 1
slot_size: 16KiB
providers:
  - {name: youtube, trace: youtube.csv.gz, object_size: 16KiB}
  - {name: adaptsize-web, trace: adaptsize-web.csv.gz, object_size: 16KiB}
  - {name: web07, trace: web07.csv.gz, object_size: 16KiB}
  - {name: orm-busy, trace: orm-busy.csv.gz, object_size: 16KiB}
