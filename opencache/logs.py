"""Logging that cannot leak what was requested.

Libraries put URLs and addresses in their messages and exceptions, so of those only the
type and the place in the code are ever written.
"""

import logging
import sys
import threading
import traceback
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


class _WithoutMessages(logging.Handler):
    """One line a minute from each place, since a client can provoke some of them at will."""

    def __init__(self) -> None:
        super().__init__()
        self._recent: TTLCache[str, bool] = TTLCache(maxsize=256, ttl=60)

    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        source = f"{record.filename}:{record.lineno}"
        if source in self._recent:
            return
        self._recent[source] = True
        log.warning("library warning", library=record.name, source=source, **describe(error))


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
    sys.unraisablehook = lambda report: log_fault("finaliser", report.exc_value)
    threading.excepthook = lambda report: log_fault("thread", report.exc_value)


class _StandardError:
    def info(self, line: str) -> None:
        try:
            print(line, file=sys.stderr, flush=True)
        except OSError:
            return  # a full disk or a closed pipe must not stop the node

    warning = error = info
