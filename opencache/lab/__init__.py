"""Workloads, the load generator, origin stubs and the simulator."""
