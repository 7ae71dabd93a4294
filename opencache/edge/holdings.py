"""The memory that clients hold by reading slowly."""


class Holdings:
    """A piece that waits to be sent keeps all of its slice alive, in the store or out of it."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.held = 0

    def has_room(self, size: int) -> bool:
        return self.held + size <= self.limit
