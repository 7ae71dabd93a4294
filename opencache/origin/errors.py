"""How a fetch fails. No message here names what was asked for."""


class OriginError(Exception):
    """`status` and `cause` are what the client is told."""

    def __init__(self, status: int, cause: str, *, answered: bool = False) -> None:
        super().__init__(cause)
        self.status = status
        self.cause = cause
        # The origin is up, though its answer was of no use.
        self.answered = answered

    def again(self) -> "OriginError":
        """A copy for another waiter: one exception raised in many tasks gathers their frames."""
        return OriginError(self.status, self.cause, answered=self.answered)
