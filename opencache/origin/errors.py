"""How a fetch fails. No message here names what was asked for."""

from dataclasses import astuple, dataclass, replace


@dataclass(eq=False)
class OriginError(Exception):
    """`status` and `cause` are what the client is told."""

    status: int
    cause: str
    # More of the cause, for the operator's log alone.
    detail: str = ""
    # The origin is up, though its answer was of no use.
    answered: bool = False
    # The request went out, so the origin may have acted on it.
    was_sent: bool = False
    # It is one of the provider's limits that failed, and not its origin.
    is_refusal: bool = False

    def __reduce__(self) -> tuple[type["OriginError"], tuple[object, ...]]:
        return OriginError, astuple(self)

    def again(self) -> "OriginError":
        """A copy for another waiter: one exception raised in many tasks gathers their frames."""
        return replace(self)


def malformed(detail: str) -> OriginError:
    return OriginError(502, "the origin's response is malformed", detail, answered=True)
