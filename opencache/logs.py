"""Logging that cannot leak what was requested.

Libraries put URLs and addresses in their messages and exceptions, so of those only the
type and the place in the code are ever written.
"""

import logging
import sys
import threading
import time
import traceback
from collections.abc import Callable
from functools import cached_property
from pathlib import PurePath

import structlog
from cachetools import TTLCache

log = structlog.get_logger()


def describe(error: BaseException | None) -> dict[str, object]:
    if error is None:
        return {}
    frames = list(traceback.walk_tb(error.__traceback__))[-6:]
    places = [f"{PurePath(frame.f_code.co_filename).name}:{line}" for frame, line in frames]
    return {"error": type(error).__name__, "at": places}


def log_fault(where: str, error: BaseException | None) -> None:
    log.error("fault", where=where, **describe(error))


class SparingLog:
    """One line a minute of each kind, for what a client or an origin can provoke at will."""

    def __init__(self, timer: Callable[[], float] = time.monotonic) -> None:
        self._timer = timer

    @cached_property
    def _recent(self) -> TTLCache[str, bool]:
        return TTLCache(maxsize=256, ttl=60, timer=self._timer)

    def warning(self, event: str, kind: str = "", **details: object) -> None:
        if event + kind not in self._recent:
            self._recent[event + kind] = True
            log.warning(event, **details)


class _WithoutMessages(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._log = SparingLog()

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        source = f"{record.filename}:{record.lineno}"
        details = {"library": record.name, "source": source, **describe(error)}
        self._log.warning("library warning", source, **details)


def configure_logging() -> None:
    """Readable on a terminal, JSON elsewhere."""
    terminal = sys.stderr.isatty()
    structlog.configure(
        processors=[
            structlog.processors.add_log_level,
            structlog.processors.TimeStamper(fmt="%H:%M:%S" if terminal else "iso"),
            structlog.dev.ConsoleRenderer(sort_keys=False)
            if terminal
            else structlog.processors.JSONRenderer(),
        ],
        logger_factory=lambda *_: _StandardError(),
    )
    logging.basicConfig(level=logging.WARNING, handlers=[_WithoutMessages()], force=True)
    logging.captureWarnings(True)
    sys.excepthook = lambda kind, error, trace: log_fault("main", error)
    sys.unraisablehook = _log_unraisable
    threading.excepthook = lambda report: log_fault("thread", report.exc_value)


def _log_unraisable(report: "sys.UnraisableHookArgs") -> None:
    # This is how `ssl` reports a server name that is not ASCII, which is the client's affair.
    if not isinstance(report.exc_value, UnicodeDecodeError):
        log_fault("finaliser", report.exc_value)


class _StandardError:
    def info(self, line: str) -> None:
        try:
            sys.stderr.write(line + "\n")  # in one piece, since workers write there too
            sys.stderr.flush()
        except OSError:
            return  # a full disk or a closed pipe must not stop the node

    warning = error = info
