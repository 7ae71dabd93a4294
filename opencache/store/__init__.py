"""Partitions, eviction and the byte budget; values in memory or on disk, under digests."""
