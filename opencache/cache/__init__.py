"""What is stored under a URL, and erasing it."""
