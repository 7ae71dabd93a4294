"""Whose limits each client connection counts under."""

from collections import OrderedDict
from collections.abc import Callable

from opencache.edge.refusal import Refusal
from opencache.limits import Limits


class Place:
    """A connection belongs to the provider of its latest request, and before that to nobody."""

    __slots__ = ("_unclaimed", "end", "limits")

    def __init__(self, unclaimed: "OrderedDict[Place, None] | None") -> None:
        """The place of a stream is never listed as `unclaimed`: that of its connection is."""
        self.limits: Limits | None = None
        # Ends the connection, or its handshake.
        self.end: Callable[[], object] = _nothing
        self._unclaimed = unclaimed
        self._be_nobodys()

    def claim(self, limits: Limits) -> None:
        """Raises Refusal."""
        self.release()
        if not limits.connections.take():
            self._be_nobodys()
            raise Refusal(503, limits.connections.cause, ends_connection=True)
        self.limits = limits

    def release(self) -> None:
        if self._unclaimed:
            self._unclaimed.pop(self, None)
        if self.limits:
            self.limits.connections.add(-1)
            self.limits = None

    def _be_nobodys(self) -> None:
        if self._unclaimed is not None:
            self._unclaimed[self] = None


def _nothing() -> None:
    pass
