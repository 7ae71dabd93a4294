"""Workload files, and the requests that they make."""
