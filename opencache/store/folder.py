"""Opening a store's folder: is it ours, can we read it, and are we alone in it?

Every refusal leaves the folder as it was.
"""

import fcntl
import json
import os
import tempfile
from contextlib import suppress
from pathlib import Path

from opencache.errors import UserError
from opencache.store.files import SHARDS, TEMPORARY, write_durably
from opencache.store.sealing import derive

FORMAT = 1
MARKER = "opencache.json"
SECRET_SIZE = 32
USUAL_BLOCK = 4096


class Folder:
    def __init__(self, path: Path, secret_file: Path | None) -> None:
        self.path = path
        self._secret_file = secret_file or path / "secret"
        self._lock = -1
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._take_lock()
            self.is_new = not (path / MARKER).exists()
            self.secret = self._create() if self.is_new else self._verify()
            for shard in SHARDS:
                (path / shard).mkdir(mode=0o700, exist_ok=True)
            for note in ("bans*", "allocation", "clock", "eviction", "share"):
                for unfinished in path.glob(note + TEMPORARY):
                    unfinished.unlink()
            self.block_size = _block_size(path)
        except OSError as error:
            self.close()
            name = str(error.filename or path).removesuffix(TEMPORARY)
            raise UserError(f"{name}: {error.strerror}") from None
        except UserError:
            self.close()
            raise

    def close(self) -> None:
        if self._lock >= 0:
            os.close(self._lock)
            self._lock = -1

    def _take_lock(self) -> None:
        self._lock = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(f"{self.path} is in use by another node") from None

    def _create(self) -> bytes:
        # A first start that was killed may have left the secret, or a temporary file.
        ours = {"lost+found", MARKER, self._secret_file.name}
        for entry in self.path.iterdir():
            if entry.name.removesuffix(TEMPORARY) not in ours:
                raise UserError(
                    f"{self.path} holds other files, such as {entry.name!r}, and no {MARKER}: "
                    "it is not an OpenCache store. Use an empty folder."
                )
        if not self._secret_file.exists():
            write_durably(self._secret_file, os.urandom(SECRET_SIZE).hex().encode() + b"\n")
        secret = self._read_secret()
        marker = {"format": FORMAT, "secret_check": _check_of(secret)}
        write_durably(self.path / MARKER, json.dumps(marker).encode() + b"\n")
        return secret

    def _verify(self) -> bytes:
        try:
            marker = json.loads((self.path / MARKER).read_bytes())
            is_newer = marker["format"] > FORMAT
        except (ValueError, KeyError, TypeError):
            raise UserError(f"{self.path / MARKER} is damaged: it names no format") from None
        if is_newer:
            raise UserError(
                f"{self.path} has format version {marker['format']}, from a newer OpenCache; "
                f"this one reads up to version {FORMAT}"
            )
        if not self._secret_file.exists():
            raise UserError(
                f"the secret {self._secret_file} is missing, and {self.path} cannot be read "
                "without it. Restore it, or empty the folder to start cold."
            )
        secret = self._read_secret()
        if marker.get("secret_check") != _check_of(secret):
            raise UserError(f"{self._secret_file} is not the secret that sealed {self.path}")
        return secret

    def _read_secret(self) -> bytes:
        try:
            secret = bytes.fromhex(self._secret_file.read_text())
        except ValueError:
            secret = b""
        if len(secret) != SECRET_SIZE:
            raise UserError(f"the secret {self._secret_file} should hold 64 hexadecimal digits")
        return secret


def _block_size(path: Path) -> int:
    """What a small file takes. ZFS and NFS report their largest transfer as the block."""
    reported, taken = os.statvfs(path).f_frsize, 0
    if reported > USUAL_BLOCK:
        with suppress(OSError), tempfile.TemporaryFile(dir=path / SHARDS[0], buffering=0) as probe:
            probe.write(os.urandom(USUAL_BLOCK))
            os.fsync(probe.fileno())
            taken = os.fstat(probe.fileno()).st_blocks * 512
    return min(reported, max(USUAL_BLOCK, taken))


def _check_of(secret: bytes) -> str:
    return derive(secret, b"check")[:8].hex()
