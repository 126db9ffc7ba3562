"""Bytes at any offset of compressed data."""

from collections.abc import Callable
from typing import Protocol

from .errors import Corrupt

CHUNK_BYTES = 1 << 20
MAX_DEFLATE_RATIO = 1040  # Deflate cannot pack tighter, so a header that claims more is false.


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class Stream:
    """Reads at any offset of data that can only be decompressed from its start.

    Two readers are kept, so that the real and the imaginary half of an array can be read side by side in
    one pass each.
    """

    def __init__(self, start: Callable[[], Readable], size: int) -> None:
        self._start = start
        self._size = size
        self._readers: list[tuple[int, Readable]] = []

    def read(self, offset: int, size: int) -> bytes:
        behind = [entry for entry in self._readers if entry[0] <= offset]
        position, reader = entry = max(behind, key=lambda entry: entry[0]) if behind else (0, self._start())
        self._readers = [other for other in self._readers if other is not entry][-1:]
        while position < offset:
            position += len(self._next(reader, offset - position))
        parts = []
        while position < offset + size:
            parts.append(self._next(reader, offset + size - position))
            position += len(parts[-1])
        self._readers.append((position, reader))
        return b"".join(parts)

    def verify(self) -> None:
        """Read on to the end, where the checksum is."""
        self.read(self._size, 0)
        _, reader = self._readers.pop()
        if len(reader.read(64)) > 8 or reader.read(1):  # Padding is allowed.
            raise Corrupt("there are more data than the header says")

    def rest(self) -> None:
        """Free the buffers of the readers."""
        self._readers = []

    @staticmethod
    def _next(reader: Readable, wanted: int) -> bytes:
        data = reader.read(min(wanted, CHUNK_BYTES))
        if not data:
            raise Corrupt("the data end early")
        return data
