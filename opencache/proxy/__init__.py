"""One client's request: route it, answer it at once, or decide and send."""
