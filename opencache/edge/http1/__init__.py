"""HTTP/1.0 and 1.1: one request after another on a connection."""
