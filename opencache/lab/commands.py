"""What the lab's commands share: option types, progress, tables and stopping on a signal."""

import asyncio
import contextlib
import os
import signal
import time
from collections.abc import Coroutine, Iterable, Iterator
from pathlib import Path
from typing import Any, Protocol, TypeVar

import click
import uvloop
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

from opencache.config.units import parse_duration
from opencache.errors import UserError
from opencache.lab import page
from opencache.rules.hosts import normalise_host

Result = TypeVar("Result")


class OnProgress(Protocol):
    def __call__(self, done: float | None, note: str = "", /) -> None:
        """`done` is a fraction, or None where the whole is not known."""


SECONDS_BETWEEN_LINES = 5.0
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)

traces_option = click.option(
    "--traces",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="The folder that holds the workload's traces, if not the workload's own.",
)


def _host(written: str) -> str:
    if not (host := normalise_host(written.encode(errors="replace"))):
        raise ValueError(f"{written!r} is not a host name, such as films.example")
    return host


host_option = click.option("--host", type=_host, metavar="HOST", help="For lines that name none.")


def duration(written: str) -> float:
    return parse_duration(written)


def check_writable(path: Path) -> None:
    """Fail before a long run, not after it. Leaves the file as it was."""
    existed = os.path.lexists(path)
    with _writing(path):
        path.open("ab").close()
        if not existed:
            path.unlink()


def check_report(path: Path) -> None:
    """With its name left out, a shell's glob puts a log in a report's place."""
    check_writable(path)
    if path.suffix not in (".html", ".htm") and path.is_file():
        with path.open("rb") as file:
            if not b"<!doctype html>".startswith(file.read(15)):
                raise UserError(f"--report: {path} exists and is no report; name a file.html")


def write_report(path: Path, page: str) -> None:
    write_file(path, page.encode(errors="replace"))
    click.echo(f"Wrote {path}.", err=True)


def write_file(path: Path, content: bytes) -> None:
    with _writing(path):
        path.write_bytes(content)


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(f"{path}: cannot be written: {error.strerror}") from None


def plain_console(*, stderr: bool = False) -> Console:
    """Prints names as they are written: no markup, no emoji codes."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    return console


def table_of(first: str, *figures: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column(first, overflow="fold")
    for heading in figures:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def print_parts(parts: Iterable[page.Part]) -> None:
    """All but the charts."""
    console = plain_console()
    for part in parts:
        match part:
            case str():
                console.print(part, soft_wrap=True)
            case page.Table(headings, rows):
                table = table_of(*headings)
                for row in rows:
                    table.add_row(*row)
                console.print(table)
            case page.Points(heading, points):
                console.print("\n- ".join([f"\n{heading}:", *points]), soft_wrap=True)


@contextlib.contextmanager
def showing_progress(label: str) -> Iterator[OnProgress]:
    """A bar on a terminal, and elsewhere a line now and then. Both go to stderr."""
    console = plain_console(stderr=True)
    if console.is_terminal:
        name = TextColumn("{task.description}", markup=False)
        columns = name, BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
        with Progress(*columns, console=console, transient=True, refresh_per_second=2) as bar:
            task = bar.add_task(label, total=None)

            def update(done: float | None, note: str = "") -> None:
                total = None if done is None else 1
                bar.update(task, total=total, completed=done, description=f"{label} {note}")

            yield update
        return
    last_line = time.monotonic()

    def print_line(done: float | None, note: str = "") -> None:
        nonlocal last_line
        if time.monotonic() - last_line >= SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            console.print(f"{label}:", *([] if done is None else [f"{done:.0%}"]), note)

    yield print_line


def run_until_signalled(work: Coroutine[Any, Any, Result]) -> Result | None:
    """Ctrl-C, SIGTERM or a hang-up cancels `work` once and lets it clean up; that gives None."""
    signalled = False

    async def guarded() -> Result | None:
        asyncio.get_running_loop().set_exception_handler(report)
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
                asyncio.get_running_loop().add_signal_handler(number, cancel_once, task)
        with contextlib.suppress(asyncio.CancelledError):
            return await task
        return None

    def cancel_once(task: asyncio.Task[Result]) -> None:
        nonlocal signalled
        if not signalled:
            signalled = True
            task.cancel()

    def report(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        # uvloop complains about each TLS handshake that a cancellation or a timeout cuts short.
        if not signalled and not isinstance(context.get("exception"), ConnectionError):
            loop.default_exception_handler(context)

    return uvloop.run(guarded())
