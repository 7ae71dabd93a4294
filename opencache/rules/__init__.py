"""HTTP caching decisions, as plain functions. The time is always an argument."""
