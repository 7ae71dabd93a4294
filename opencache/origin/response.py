"""An origin's response: a checked head, and a body that ends cleanly or raises."""

from collections.abc import Callable

from opencache.origin.connection import OriginConnection
from opencache.origin.errors import OriginError
from opencache.origin.framing import Head
from opencache.rules.fields import format_date


class OriginResponse:
    """Whoever holds one must `close` it."""

    def __init__(
        self,
        head: Head,
        connection: OriginConnection,
        *,
        requested: float,
        received: float,
        calendar: float,
        patience: float,
        on_failure: Callable[[OriginError], None],
        on_close: Callable[[], None],
    ) -> None:
        self.status = head.status
        self.status_line = head.status_line
        self.fields = head.fields
        self.headers = head.headers
        self.length = head.length
        # Two readings of the steady clock, and the calendar's at the second.
        self.requested = requested
        self.received = received
        self.calendar = calendar
        self._connection: OriginConnection | None = connection
        self._patience = patience
        self._on_failure = on_failure
        self._on_close = on_close
        if b"date" not in self.headers:  # RFC 9110 §6.6.1
            self.headers[b"date"] = format_date(calendar)
            self.fields.append((b"Date", self.headers[b"date"]))

    async def read(self) -> bytes:
        """The next bytes of the body, or none at its end. Raises OriginError."""
        if not (connection := self._connection):
            return b""
        try:
            chunk = await connection.read(self._patience)
        except OriginError as error:
            self.failed(error)
            raise
        if connection.is_drained:
            self.close()  # the connection need not wait for a slow client
        return chunk

    def failed(self, error: OriginError) -> OriginError:
        """Count and log the error, for the caller to raise."""
        self._on_failure(error)
        return error

    def close(self) -> None:
        if self._connection:
            self._connection = None
            self._on_close()
