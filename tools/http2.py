"""An HTTP/2 client on `h2`, which shares no code with the node. For the tests and the model check.

It gives a stream room only as its body is read, and checks nothing that it sends.
"""

import asyncio
from collections.abc import Iterable
from contextlib import suppress

import h2.config
import h2.connection
import h2.events
import h2.exceptions
from h2.settings import SettingCodes

Field = tuple[bytes, bytes]

STREAM_WINDOW = 2**20
CONNECTION_WINDOW = 2**30


class Ended(Exception):
    """The stream was reset with this code, or with none its connection ended."""

    def __init__(self, code: int | None = None) -> None:
        super().__init__(f"reset with code {code}" if code is not None else "connection ended")
        self.code = code


class Stream:
    def __init__(self, connection: "Connection", number: int) -> None:
        self.number = number
        self.interim: list[int] = []
        self.events: asyncio.Queue[h2.events.Event | Ended] = asyncio.Queue()
        self.unsent = bytearray()
        self.ends_when_sent = False
        self._connection = connection

    def send(self, data: bytes, *, is_last: bool = True) -> None:
        self.unsent += data
        self.ends_when_sent = is_last
        self._connection.flush()

    async def head(self) -> list[Field]:
        while not isinstance(event := await self._next(), h2.events.ResponseReceived):
            assert isinstance(event, h2.events.InformationalResponseReceived)
            self.interim.append(int(event.headers[0][1]))
        return [(bytes(name), bytes(value)) for name, value in event.headers]

    async def piece(self) -> bytes:
        """None are left once it gives no bytes."""
        while isinstance(event := await self._next(), h2.events.DataReceived):
            self._connection.engine.acknowledge_received_data(len(event.data), self.number)
            self._connection.flush()
            if event.data:
                return event.data
        return b""

    def reset(self) -> None:
        self._connection.streams.pop(self.number, None)
        with suppress(h2.exceptions.ProtocolError):
            self._connection.engine.reset_stream(self.number, 8)
        self._connection.flush()

    async def _next(self) -> h2.events.Event:
        if isinstance(event := await self.events.get(), Ended):
            raise event
        return event


class Connection:
    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        window: int = STREAM_WINDOW,
    ) -> None:
        assert writer.get_extra_info("ssl_object").selected_alpn_protocol() == "h2"
        lax = {"validate_outbound_headers": False, "normalize_outbound_headers": False}
        self.engine = h2.connection.H2Connection(h2.config.H2Configuration(**lax))  # type: ignore[arg-type]
        self.writer = writer
        self.streams: dict[int, Stream] = {}
        # The code and the last stream of each GOAWAY.
        self.goaways: list[tuple[int, int]] = []
        self.engine.initiate_connection()
        self.engine.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: window})
        self.engine.increment_flow_control_window(CONNECTION_WINDOW)
        self.engine.decoder.max_header_list_size = 2**20
        self.flush()
        self.reading = asyncio.create_task(self._read(reader))

    def request(self, fields: Iterable[Field], *, is_whole: bool = True) -> Stream:
        stream = Stream(self, self.engine.get_next_available_stream_id())
        if self.reading.done():
            stream.events.put_nowait(Ended())
            return stream
        self.streams[stream.number] = stream
        self.engine.send_headers(stream.number, list(fields), end_stream=is_whole)
        self.flush()
        return stream

    def flush(self) -> None:
        for stream in self.streams.values():
            if stream.unsent or stream.ends_when_sent:
                with suppress(h2.exceptions.ProtocolError):
                    self._upload(stream)
        if (output := self.engine.data_to_send()) and not self.writer.is_closing():
            self.writer.write(output)

    def _upload(self, stream: Stream) -> None:
        engine = self.engine
        while size := min(
            len(stream.unsent), engine.local_flow_control_window(stream.number), 2**14
        ):
            engine.send_data(stream.number, bytes(stream.unsent[:size]))
            del stream.unsent[:size]
        if stream.ends_when_sent and not stream.unsent:
            stream.ends_when_sent = False
            engine.end_stream(stream.number)

    async def _read(self, reader: asyncio.StreamReader) -> None:
        unread = bytearray()
        try:
            with suppress(OSError):
                while data := await reader.read(2**18):
                    unread += data
                    while len(unread) >= (end := 9 + int.from_bytes(unread[:3])):
                        self._take(bytes(unread[:end]))
                        del unread[:end]
                    self.flush()
        finally:
            for stream in self.streams.values():
                stream.events.put_nowait(Ended())

    def _take(self, frame: bytes) -> None:
        if frame[3] == 7:  # h2 would take no frame after a GOAWAY
            self.goaways.append((int.from_bytes(frame[13:17]), int.from_bytes(frame[9:13])))
            return
        # This makes h2 forget the streams that we reset. Until it does, a 1xx on one raises.
        _ = self.engine.open_outbound_streams
        for event in self.engine.receive_data(frame):
            if not (stream := self.streams.get(getattr(event, "stream_id", 0))):
                continue
            if isinstance(event, h2.events.StreamReset):
                stream.events.put_nowait(Ended(int(event.error_code)))
            elif not isinstance(event, h2.events.WindowUpdated):
                stream.events.put_nowait(event)
