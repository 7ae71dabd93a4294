"""What `opencache init` writes: `plan.py` is what was asked for, and `files.py` their text."""
