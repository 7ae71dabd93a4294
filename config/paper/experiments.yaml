# What `opencache paper` runs. Leave an experiment out to skip it.
a: {workload: a.yaml, runs: 40}
b: {workload: b.yaml, runs: 40}
c: {workload: b.yaml, runs: 20, periods: [1s, 3s, 10s, 30s, 100s]}
d: {workload: b.yaml, runs: 10, rates: [1, 10, 100, 1000, 10000], slots: [10000, 100000, 1000000]}
e: {workload: e.yaml, runs: 3, reset_every: [3h, 1d]}
