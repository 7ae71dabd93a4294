"""Fetching from a provider's server."""
