"""Counts in, slots out: Stochastic Dynamic Cache Partitioning and the fixed policies."""
