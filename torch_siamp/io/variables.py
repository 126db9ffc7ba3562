"""What every format reader returns: named variables whose shapes are known before their values are read."""

import contextlib
import csv
import functools
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from torch_siamp.io.atomic import StrPath

CHUNK_BYTES = 1 << 20
MAX_DEFLATE_RATIO = 1040  # Deflate cannot pack tighter, so a header that claims more is false.
MAX_DEPTH = 16
MAX_VARIABLES = 100_000


class Refused(ValueError):
    """A cause and its fix, worded for the user. `reading` adds the name of the file."""


class Corrupt(ValueError):
    """The bytes break the rules of their format."""


@contextlib.contextmanager
def reading(path: StrPath) -> Iterator[None]:
    """Turn whatever a bad file raises, here or in a library, into one line that names the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Refused as error:
        raise ValueError(f"{path}: {' '.join(str(error).split())}") from None
    except MemoryError:
        raise ValueError(f"{path}: it does not fit in the free memory; split it into smaller files") from None
    except (
        *(ValueError, OSError, EOFError, LookupError, TypeError, OverflowError, RuntimeError),
        *(csv.Error, struct.error, zipfile.BadZipFile, zlib.error),
    ) as error:
        detail = " ".join(str(error).split())[:120]
        raise ValueError(
            f"{path}: the file is truncated or corrupt ({detail}); copy or save it again"
        ) from error


def check_size(what: str, size: int, max_gb: float) -> None:
    if size > max_gb * 1e9:
        raise Refused(
            f"{what} takes {min(size, 10**300) / 1e9:.3g} GB, over the limit of {max_gb:g} GB; "
            "split the file or raise the limit with --max-gb"
        )


def show_shape(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "a scalar"


@dataclass(frozen=True)
class Array:
    """Numbers on disk. `flat(start, stop)` reads a range of them in the order in which they are stored."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    flat: Callable[[int, int], NDArray[Any]]
    column_major: bool = True

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def squeezed(self) -> "Array":
        return replace(self, shape=tuple(length for length in self.shape if length != 1))

    def arrange(self, values: NDArray[Any], shape: Sequence[int]) -> NDArray[Any]:
        return values.reshape(shape, order="F" if self.column_major else "C")

    def load(self) -> NDArray[Any]:
        return self.arrange(self.flat(0, self.size), self.shape)


@dataclass(frozen=True)
class Cell:
    """A cell array, or one field of a struct array. Its items are not looked at unless it is used."""

    shape: tuple[int, ...]
    items: Callable[[], list["Variable"]]


@dataclass(frozen=True)
class Other:
    """Anything that is not numbers. `what` completes the sentence "The variable is ..."."""

    what: str


Variable = Array | Cell | Other
Variables = dict[str, Variable]  # A struct's fields appear under dotted names.


def add_variable(variables: Variables, name: str, variable: Variable) -> None:
    if len(variables) >= MAX_VARIABLES:
        raise Refused(f"it holds more than {MAX_VARIABLES} variables; save only those that are needed")
    variables[name] = variable


def loaded_whole(shape: tuple[int, ...], dtype: DTypeLike, load: Callable[[], NDArray[Any]]) -> Array:
    """An array that cannot be read in parts. `load` runs once, at the first use."""
    values = functools.cache(lambda: load().astype(dtype, copy=False).ravel(order="F"))
    return Array(shape, np.dtype(dtype), lambda start, stop: values()[start:stop])


def densify(
    shape: tuple[int, ...], rows: NDArray[Any], columns: NDArray[Any], values: NDArray[Any]
) -> NDArray[Any]:
    """The full matrix with `values` at the zero-based positions given."""
    dense = np.zeros(shape, values.dtype, order="F")
    dense.T.flat[np.ravel_multi_index((rows.astype(int), columns.astype(int)), shape, order="F")] = values
    return dense


def columns_of(starts: NDArray[Any], count: int) -> NDArray[np.intp]:
    """The column of each of the `count` entries of a compressed-column matrix."""
    return np.searchsorted(starts, np.arange(count), side="right") - 1


def combine(real: NDArray[Any], imaginary: NDArray[Any], dtype: DTypeLike) -> NDArray[Any]:
    values = real.astype(dtype)
    values.imag = imaginary
    return values


def as_array(name: str, variable: Variable) -> Array:
    """`variable` as numbers. The equally sized matrices of a cell are stacked along a new last axis."""
    if isinstance(variable, Other):
        raise Refused(f"{name!r} is {variable.what}; save it as a plain numeric array")
    if 0 in variable.shape:
        raise Refused(f"{name!r} is empty ({show_shape(variable.shape)}); save it again with its values")
    if isinstance(variable, Array):
        return variable
    if sum(length > 1 for length in variable.shape) > 1:
        raise Refused(f"{name!r} is a {show_shape(variable.shape)} cell; save it with one row or one column")
    items: list[Array] = []
    for number, item in enumerate(variable.items(), 1):
        if not isinstance(item, Array) or item.size == 0:
            raise Refused(f"item {number} of {name!r} holds no numeric matrix; put one in every item")
        if items and item.shape != items[0].shape:
            raise Refused(
                f"item {number} of {name!r} is {show_shape(item.shape)} but item 1 is "
                f"{show_shape(items[0].shape)}; give every item the same size"
            )
        items.append(item)
    if len(items) != math.prod(variable.shape):
        raise Corrupt(f"{name!r} has the wrong number of items")
    each, dtype = items[0].size, np.result_type(*{item.dtype for item in items})

    def flat(start: int, stop: int) -> NDArray[Any]:
        parts = [
            items[index].flat(max(start - index * each, 0), min(stop - index * each, each))
            for index in range(start // each, -(-stop // each))
        ]
        return np.concatenate(parts, dtype=dtype)

    return Array((*items[0].shape, len(items)), dtype, flat)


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
