"""Settings files: their shape, and errors that name the line."""
