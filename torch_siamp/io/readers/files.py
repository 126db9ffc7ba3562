"""Open a user's file for reading."""

import io
import os
import stat
from typing import IO, Any

from ..atomic import StrPath


class _OwnPosition(io.FileIO):
    """A file that keeps its position to itself. Forked workers would share the system's, and mix up reads."""

    _position = 0

    def readinto(self, buffer: Any) -> int:
        count = os.preadv(self.fileno(), [buffer], self._position)
        self._position += count
        return count

    def readall(self) -> bytes:
        return io.RawIOBase.readall(self)

    def read(self, size: int | None = -1) -> bytes:
        return io.RawIOBase.read(self, -1 if size is None else size) or b""

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origin = os.fstat(self.fileno()).st_size if whence == os.SEEK_END else whence * self._position
        if origin + offset < 0:
            raise OSError("a position before the start of the file")
        self._position = origin + offset
        return self._position

    def tell(self) -> int:
        return self._position


def open_input(path: StrPath, max_gb: float) -> IO[bytes]:
    if not max_gb > 0:
        raise ValueError(f"--max-gb must be a positive number, got {max_gb!r}")
    try:
        if stat.S_ISREG(os.stat(path).st_mode):
            return io.BufferedReader(_OwnPosition(path)) if hasattr(os, "preadv") else open(path, "rb")
    except OSError as error:
        cause = (error.strerror or "").lower()
        fix = "check the path and its permissions"
        if isinstance(error, PermissionError):
            fix += ", and close it in other programs"
        raise type(error)(f"cannot read {path}: {cause}; {fix}") from None
    raise OSError(f"cannot read {path}: it is a folder, a pipe or a device; give the path of a file")
