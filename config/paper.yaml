# The SDCP paper's loop exactly: hit and miss counts alone, hard shares, no ghost lists.
# The providers are those of its experiment A. Run `opencache origin` for their origin.
listen:
  http: 127.0.0.1:8080
  admin: 127.0.0.1:9090

storage:
  slots: 100000              # K
  slot_size: 4KiB
  lend: false

allocator:
  policy: sdcp
  probe: alternating         # one slot up for half a period, one down for the other half
  period: 10s                # T
  objective: requests        # the paper counts misses, not bytes
  steps: conditional         # or moderate, or reciprocal
  step_scale: authors        # the first step of the authors' simulator; `printed` is the paper's
  # reset_every: 1d          # tau: restarts the schedule, for traffic that changes

providers:
  - {name: one, hosts: [one.example], origin: "http://127.0.0.1:8000"}
  - {name: two, hosts: [two.example], origin: "http://127.0.0.1:8000"}
  - {name: three, hosts: [three.example], origin: "http://127.0.0.1:8000"}
  - {name: four, hosts: [four.example], origin: "http://127.0.0.1:8000"}
