"""Recorded requests, from CSV or a web server's access log."""
