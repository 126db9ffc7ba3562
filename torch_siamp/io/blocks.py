"""Read an array block by block, whatever the order of its axes.

An order is a string of the letters J (blocks), L (rows: pilot symbols, or devices) and M (antennas).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .readers.errors import Refused, check_size
from .readers.variables import Array, combine

# The orders that are tried, most usual first. The first is the convention.
NUMPY_ORDERS = ("JLM", "LMJ", "MLJ", "LJM", "JML", "MJL")
MATLAB_ORDERS = ("LMJ", "JLM", "MLJ", "LJM", "JML", "MJL")


class Blocks:
    """A three-axis array in the given order. If `stacked`, its rows are the real and the imaginary half."""

    def __init__(self, array: Array, order: str, stacked: bool = False) -> None:
        self.array, self.order, self._stacked = array, order, stacked
        self.count, rows, self.antennas = (array.shape[order.index(letter)] for letter in "JLM")
        self.rows = rows // (1 + stacked)
        self._axis = order.index("J")
        slower = array.shape[self._axis + 1 :] if array.column_major else array.shape[: self._axis]
        self._in_one_piece = math.prod(slower) == 1
        self._whole: NDArray[Any] | None = None

    def check_size(self, name: str, count: int, max_gb: float) -> None:
        """Refuse a read of `count` blocks that would hold more than `max_gb` at once."""
        size = self.array.size * max(self.array.dtype.itemsize, 8)
        if self._in_one_piece and self.array.in_parts:
            check_size(f"a read of {count} blocks of {name!r}", size // self.count * count, max_gb)
        else:
            check_size(f"{name!r}, which is not stored block by block,", size, max_gb)

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Blocks `start` to `stop` as (J, L, M). Only they are read if each is in one piece on disk."""
        array, axes = self.array, [self.order.index(letter) for letter in "JLM"]
        if start == stop:
            return np.empty((0, self.rows, self.antennas), array.dtype)
        if self._in_one_piece:
            each = array.size // self.count
            shape = [stop - start if axis == self._axis else size for axis, size in enumerate(array.shape)]
            values = array.arrange(array.flat(start * each, stop * each), shape).transpose(axes)
        else:
            if self._whole is None:
                self._whole = array.load().transpose(axes)
            values = self._whole[start:stop]
        return combine(values[:, : self.rows], values[:, self.rows :], "c16") if self._stacked else values

    def copy(self, start: int, stop: int, dtype: np.dtype[Any], name: str) -> NDArray[Any]:
        """The same as a new array of finite values."""
        values = np.array(self.read(start, stop), dtype=dtype, order="C")
        finite = np.isfinite(values).all(axis=(1, 2))
        if not finite.all():
            raise Refused(
                f"{name} block {start + int(finite.argmin()) + 1} of {self.count} holds NaN or "
                "infinite values; remove or repair that block"
            )
        return values
