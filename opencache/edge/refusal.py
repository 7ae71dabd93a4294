"""The node's own answers."""

from http import HTTPStatus


class Refusal(Exception):
    """Raised by a handler to answer with an error. `cause` must not quote the request."""

    def __init__(
        self, status: int, cause: str, fields: bytes = b"", *, ends_connection: bool = False
    ) -> None:
        super().__init__(cause)
        self.status = status
        self.cause = cause
        self.fields = fields
        self.ends_connection = ends_connection

    def render(self) -> tuple[bytes, bytes]:
        """The head, without its closing line, and the body."""
        phrase = HTTPStatus(self.status).phrase.encode()
        body = b"%d %b: %b\n" % (self.status, phrase, self.cause.encode())
        head = (
            b"HTTP/1.1 %d %b\r\nContent-Type: text/plain; charset=utf-8\r\n"
            b"Cache-Control: no-store\r\nContent-Length: %d\r\n%b"
        ) % (self.status, phrase, len(body), self.fields)
        return head, body


def no_tunnels() -> Refusal:
    return Refusal(405, "this is not a forward proxy", b"Allow: GET, HEAD\r\n")
