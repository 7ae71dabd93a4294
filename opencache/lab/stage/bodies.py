"""The bytes of a made-up object. The stub serves them and the load generator checks them."""

import hashlib

# A prime, so that a slice in the wrong place does not line up with the pattern.
LINE_LENGTH = 127
MAX_SIZE = 2**40


class Body:
    """One line of text, derived from the path and the size, repeated."""

    def __init__(self, path: str, size: int) -> None:
        seed = f"{size} {path}".encode(errors="surrogateescape")
        digest = hashlib.blake2b(seed, digest_size=LINE_LENGTH // 2).hexdigest()
        self.size = size
        self.tag = digest[:16]
        self._line = f"{digest}\n".encode()

    def read(self, start: int, length: int) -> bytes:
        length = max(0, min(length, self.size - start))
        skip = start % LINE_LENGTH
        return (self._line * ((skip + length) // LINE_LENGTH + 1))[skip : skip + length]
