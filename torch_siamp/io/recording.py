"""A file that stays open while its blocks are read."""

import contextlib
import operator
from typing import NoReturn, TypeVar

from .atomic import StrPath

R = TypeVar("R", bound="Recording")


class Recording:
    """Closes `resources` at the end of a `with` block. A part of a `whole` also closes with that."""

    def __init__(
        self,
        where: StrPath,
        num_blocks: int,
        resources: contextlib.ExitStack,
        whole: "Recording | None" = None,
    ) -> None:
        self.num_blocks = num_blocks
        self._where, self._resources, self._whole = where, resources, whole
        self._closed = False

    @property
    def closed(self) -> bool:
        return self._closed or (self._whole is not None and self._whole.closed)

    def close(self) -> None:
        self._closed = True
        self._resources.close()

    def __enter__(self: R) -> R:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{self._where}: an open file cannot be copied or pickled; open it in each process")

    def _check_range(self, start: int, stop: int) -> tuple[int, int]:
        """The range in Python's integers, with `stop` moved back to the end if it lies past it."""
        start, stop = operator.index(start), operator.index(stop)
        if self.closed:
            raise ValueError(f"{self._where}: the file is closed; read it inside its `with` block")
        if not 0 <= start <= min(stop, self.num_blocks):
            raise ValueError(f"{self._where}: cannot read blocks {start} to {stop} of {self.num_blocks}")
        return start, min(stop, self.num_blocks)
