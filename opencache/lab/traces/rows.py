"""What every trace format gives."""

# Seconds or None, the object's name, and its bytes or 0.
Row = tuple[float | None, str, int]
