"""An origin's response: a checked head, and a body that ends cleanly or raises."""

from collections.abc import Callable

from opencache.origin.connection import Body, OriginConnection
from opencache.origin.errors import OriginError
from opencache.origin.framing import Head
from opencache.origin.pool import Pool
from opencache.origin.tickets import Ticket
from opencache.rules.fields import Fields, format_date, index, serialise


class OriginResponse:
    """Whoever holds one must `close` it."""

    def __init__(
        self,
        head: Head,
        connection: OriginConnection,
        pool: Pool,
        ticket: Ticket,
        times: tuple[float, float, float],
        on_failure: Callable[[OriginError], None],
    ) -> None:
        self.status = head.status
        self.status_line = head.status_line
        self.fields = head.fields
        self.block = head.block
        self.headers = head.headers
        self.length = head.length
        self.followed = head.followed
        # Two readings of the steady clock, and the calendar's at the second.
        self.requested, self.received, self.calendar = times
        # Whether its reader may wait for a client. If not, the body is small, and must be taken.
        self.is_paced = ticket.is_transfer
        self._connection: OriginConnection | None = connection
        self._pool = pool
        self._ticket = ticket
        self._on_failure = on_failure
        if b"date" not in self.headers:  # RFC 9110 §6.6.1
            self.headers[b"date"] = format_date(self.calendar)
            self.fields.append((b"Date", self.headers[b"date"]))
            self.block += b"Date: %b\r\n" % self.headers[b"date"]
        if connection.is_drained:
            self.stop()

    @property
    def has_arrived(self) -> bool:
        """Whether one `read` will give all of the body, with no wait."""
        return not self._connection or self._connection.is_complete

    async def read(self) -> bytes:
        """The next bytes of the body, or none at its end. Raises OriginError."""
        if not (connection := self._connection):
            return b""
        try:
            chunk = await connection.read()
        except OriginError as error:
            self.failed(error)
            raise
        if connection.is_drained:
            self.stop()
        return chunk

    def set_fields(self, fields: Fields) -> None:
        self.fields, self.block, self.headers = fields, serialise(fields), index(fields)

    def tunnel(self, from_client: Body) -> None:
        if self._connection:
            self._connection.tunnel(from_client)

    def failed(self, error: OriginError) -> OriginError:
        """Count and log the error, for the caller to raise."""
        self._on_failure(error)
        return error

    def stop(self) -> None:
        """Let go of the origin. What was read counts as a transfer until `close`."""
        if connection := self._connection:
            self._connection = None
            self._pool.give_back(connection)
            self._ticket.stop_awaiting_origin()

    def close(self) -> None:
        self.stop()
        self._ticket.give_back()
