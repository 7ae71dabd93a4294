"""The load generator: what it asks for, its clients, and what it counts."""
