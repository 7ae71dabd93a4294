# Recorded times of five disks: one has two great bursts, and two stop early.
# docs/lab.md says where the traces are from. Name their folder with --traces.
model: lru
slots: 20000
slot_size: 64KiB
providers:
  - {name: bursts, trace: cloudphysics-io.csv.gz}
  - {name: steady-1, trace: tencent-block-ns2706.csv.gz}
  - {name: steady-2, trace: tencent-block-ns6579.csv.gz}
  - {name: early-1, trace: tencent-block-ns3300.csv.gz}
  - {name: early-2, trace: tencent-block-ns3906.csv.gz}
