"""The node beside nginx and Varnish, and its limits: python -m tools.benchmark --help"""
