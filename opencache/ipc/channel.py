"""Calling the methods of an object in another process of this node, in order.

The two ends are one program under one user, joined by a socket pair, so messages are pickled.
Those of one pass of the loop go in one write.
"""

import asyncio
import pickle
import socket
from collections.abc import Callable, Coroutine
from itertools import count
from types import CoroutineType
from typing import Any, Concatenate, ParamSpec, TypeVar, overload

from opencache.logs import log_fault
from opencache.tasks import Tasks

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# While a call waits, the other end is pinged. Counting pings, not seconds, means that a pause
# of the whole machine is nobody's fault.
PING_SECONDS = 1.0
PATIENCE = 10
PATIENCE_AT_FIRST = 60
# Nothing more is sent to a silent process that has left this much unread.
MAX_UNSENT = 16 * 1024 * 1024
READ_SIZE = 256 * 1024

_LENGTH = 8
# A message is a number, a method's name or one of these, and arguments or a result.
_ANSWER, _FAULT, _PING = range(3)


class Unreachable(Exception):
    """The other process has ended, failed or fallen silent. It may still act on the call."""


class Channel:
    def __init__(
        self, connection: socket.socket, receiver: object, on_close: Callable[[], object]
    ) -> None:
        self.is_silent = self.is_closed = False
        self._connection = connection
        self._receiver = receiver
        self._on_close = on_close
        self._loop = asyncio.get_running_loop()
        self._numbers = count(1)
        self._calls: dict[int, asyncio.Future[Any]] = {}
        self._tasks = Tasks()
        self._outbox: list[tuple[int, str | int, Any]] = []
        self._unsent = bytearray()
        self._unread = bytearray()
        self._is_blocked = False
        self._pings_left = PATIENCE_AT_FIRST
        self._pinging: asyncio.TimerHandle | None = None
        connection.setblocking(False)
        self._loop.add_reader(connection.fileno(), self._read)

    def tell(
        self,
        method: Callable[Concatenate[Any, Arguments], object],
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> None:
        self._post(0, method.__name__, arguments)

    @overload
    def call(
        self,
        method: Callable[Concatenate[Any, Arguments], Coroutine[Any, Any, Result]],
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> "asyncio.Future[Result]": ...

    @overload
    def call(
        self,
        method: Callable[Concatenate[Any, Arguments], Result],
        *arguments: Arguments.args,
        **_: Arguments.kwargs,
    ) -> "asyncio.Future[Result]": ...

    def call(self, method: Any, *arguments: Any, **_: Any) -> "asyncio.Future[Any]":
        """The call is sent at once. Awaiting it gives the result, or raises Unreachable."""
        answer = self._loop.create_future()
        self._post(number := next(self._numbers), method.__name__, arguments)
        if self.is_silent:
            answer.set_exception(Unreachable())
            return answer
        self._calls[number] = answer
        if not self._pinging:
            self._pinging = self._loop.call_later(PING_SECONDS, self._ping)
        return answer

    def close(self) -> None:
        if self.is_closed:
            return
        self.is_closed = True
        self._loop.remove_reader(self._connection.fileno())
        self._loop.remove_writer(self._connection.fileno())
        self._connection.close()
        self._tasks.abandon()
        self._give_up()
        self._on_close()

    def _post(self, number: int, kind: str | int, content: object) -> None:
        if not (self.is_closed or (self.is_silent and len(self._unsent) > MAX_UNSENT)):
            if not self._outbox:
                self._loop.call_soon(self._flush)
            self._outbox.append((number, kind, content))

    def _flush(self) -> None:
        if self._outbox and not self.is_closed:
            packed, self._outbox = pickle.dumps(self._outbox, pickle.HIGHEST_PROTOCOL), []
            self._unsent += len(packed).to_bytes(_LENGTH)
            self._unsent += packed
            self._write()

    def _write(self) -> None:
        try:
            del self._unsent[: self._connection.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:
            self._unsent.clear()  # reading will come to the end, after what the other end sent
        if self._unsent and not self._is_blocked:
            self._loop.add_writer(self._connection.fileno(), self._write)
        elif self._is_blocked and not self._unsent:
            self._loop.remove_writer(self._connection.fileno())
        self._is_blocked = bool(self._unsent)

    def _read(self) -> None:
        try:
            received = self._connection.recv(READ_SIZE)
        except BlockingIOError:
            return
        except OSError:
            received = b""
        if not received:
            self.close()
            return
        self.is_silent, self._pings_left = False, PATIENCE
        unread = self._unread
        unread += received
        while len(unread) >= (end := _LENGTH + int.from_bytes(unread[:_LENGTH])):
            messages = pickle.loads(unread[_LENGTH:end])
            del unread[:end]
            for message in messages:
                self._receive(*message)
        self._flush()

    def _receive(self, number: int, kind: str | int, content: Any) -> None:
        if isinstance(kind, str):
            self._perform(number, kind, content)
        elif kind == _PING:
            self._post(0, _ANSWER, None)
        elif (answer := self._calls.pop(number, None)) and not answer.done():
            answer.set_result(content) if kind == _ANSWER else answer.set_exception(Unreachable())

    def _perform(self, number: int, method: str, arguments: tuple[object, ...]) -> None:
        try:
            result = getattr(self._receiver, method)(*arguments)
        except Exception as error:
            self._fail(number, error)
            return
        if isinstance(result, CoroutineType):
            task = self._tasks.start(result, lambda: self._finish(number, task))
        elif number:
            self._post(number, _ANSWER, result)

    def _finish(self, number: int, task: "asyncio.Task[Any]") -> None:
        if task.cancelled() or task.exception():
            self._post(number, _FAULT, None)
        else:
            self._post(number, _ANSWER, task.result())

    def _fail(self, number: int, error: Exception) -> None:
        log_fault("channel", error)
        self._post(number, _FAULT, None)

    def _ping(self) -> None:
        self._pinging = None
        if not self._calls:
            return
        self._pings_left -= 1
        if self._pings_left < 0:
            self._give_up()
            return
        self._post(0, _PING, None)
        self._pinging = self._loop.call_later(PING_SECONDS, self._ping)

    def _give_up(self) -> None:
        self.is_silent = True
        calls, self._calls = self._calls, {}
        for answer in calls.values():
            if not answer.done():
                answer.set_exception(Unreachable())
