"""A file's lines, however it was compressed or encoded."""

import bz2
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from opencache.config.text import detect_encoding
from opencache.errors import UserError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

STANDARD_INPUT = Path("-")
MAX_LINE = 65_536
_BLOCK = 2**18
_PACKINGS: dict[bytes, tuple[str, Callable[[Any], Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bzip2", bz2.open),
    b"\xfd7zXZ\0": ("xz", lzma.open),
    b"\x28\xb5\x2f\xfd": ("zstd", zstd.open),
}
_UNREADABLE = {
    b"PK\3\4": "a ZIP archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"PAR1": "a Parquet file; export it as CSV",
}


class _Counted(io.RawIOBase):
    """A pipe cannot tell its position, and may give its first bytes one at a time."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        return len(data)


class Lines:
    """It can be read once. Reading raises UserError."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = "standard input" if path == STANDARD_INPUT else str(path)
        self._counted: _Counted | None = None

    @property
    def position(self) -> int:
        """In the file as it lies."""
        return self._counted.count if self._counted else 0

    def __iter__(self) -> Iterator[str]:
        """A line of over MAX_LINE characters is cut short, and has no newline."""
        packing = ""
        try:
            with ExitStack() as stack:
                is_piped = self.path == STANDARD_INPUT
                file = sys.stdin.buffer if is_piped else stack.enter_context(self.path.open("rb"))
                self._counted = _Counted(file)
                data = io.BufferedReader(self._counted, _BLOCK)
                for magic, (kind, unpack) in _PACKINGS.items():
                    if data.peek().startswith(magic):
                        packing, data = kind, io.BufferedReader(_Counted(unpack(data)), _BLOCK)
                        break
                yield from self._decode(data)
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError) as error:
            if cause := getattr(error, "strerror", None):
                raise UserError(f"{self.name}: cannot be read: {cause}") from None
            raise UserError(f"{self.name}: the {packing} data is damaged or cut short") from None

    def _decode(self, data: "io.BufferedReader[_Counted]") -> Iterator[str]:
        start = data.peek()
        for magic, what in _UNREADABLE.items():
            if start.startswith(magic):
                raise UserError(f"{self.name}: is {what}")
        if start[257:262] == b"ustar":
            raise UserError(f"{self.name}: is a tar archive; unpack it")
        encoding = detect_encoding(start[:4])
        # Names are only compared, so the bytes of a legacy code page can stay as they are.
        errors = "surrogateescape" if encoding == "utf-8-sig" else "replace"
        read = partial(io.TextIOWrapper(data, encoding, errors).readline, MAX_LINE)
        for line in iter(read, ""):
            yield line
            while len(line) == MAX_LINE and not line.endswith("\n"):
                line = read()
