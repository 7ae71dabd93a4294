"""The product's own partitions and allocators, run in virtual time."""
