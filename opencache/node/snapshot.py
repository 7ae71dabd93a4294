"""The files of one reading of the settings, so that every worker gets the very same."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from opencache.config.text import read_text
from opencache.ipc import memory


@dataclass(repr=False)
class Snapshot:
    config: Path
    texts: dict[Path, str] = field(default_factory=dict)
    # From it each worker makes the same keys for TLS session tickets.
    ticket_seed: bytes = field(default_factory=lambda: os.urandom(32))
    is_a_copy: bool = False

    def read(self, path: Path) -> str:
        """Raises UserError."""
        if path not in self.texts:
            self.texts[path] = read_text(path)
        return self.texts[path]

    def for_a_worker(self) -> "Snapshot":
        return replace(self, is_a_copy=True)

    @contextmanager
    def as_file(self, path: Path) -> Iterator[Path]:
        """For OpenSSL, which Python lets read a key from a file alone."""
        if not self.is_a_copy:
            yield path
            return
        with os.fdopen(memory.create("pem"), "wb", buffering=0) as copy:
            copy.write(self.texts[path].encode())
            yield Path(f"/proc/self/fd/{copy.fileno()}")
