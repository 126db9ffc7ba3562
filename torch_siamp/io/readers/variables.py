"""What every format reader returns: named variables whose shapes are known before their values are read."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .errors import Corrupt, Refused, check_size, damaged

MAX_DEPTH = 16
MAX_VARIABLES = 100_000
MAX_NAME = 256  # Longer names, with those of the structs around them, are cut.
ITEM_BYTES = 4000  # The bookkeeping for one variable, field or item of a cell.


def show_shape(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "a scalar"


@dataclass(frozen=True)
class Array:
    """Numbers on disk. `flat(start, stop)` reads a range of them in the order in which they are stored."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    flat: Callable[[int, int], NDArray[Any]]
    column_major: bool = True
    in_parts: bool = True  # If not, any read loads all of it.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def squeezed(self) -> "Array":
        return replace(self, shape=tuple(length for length in self.shape if length != 1))

    def select(self, axis: int, index: int) -> "Array":
        """The values at `index` of `axis`, without that axis. Nothing is read yet."""
        axis %= len(self.shape)
        before, after = self.shape[:axis], self.shape[axis + 1 :]
        run, count = math.prod(before if self.column_major else after), self.shape[axis]

        def flat(start: int, stop: int) -> NDArray[Any]:
            first, last = start // run, -(-stop // run)
            if last - first == 1:
                shift = (first * (count - 1) + index) * run
                return self.flat(start + shift, stop + shift)
            runs = self.flat(first * count * run, last * count * run).reshape(-1, count, run)[:, index]
            return runs.ravel()[start - first * run : stop - first * run]

        return replace(self, shape=before + after, flat=flat)

    def arrange(self, values: NDArray[Any], shape: Sequence[int]) -> NDArray[Any]:
        return values.reshape(shape, order="F" if self.column_major else "C")

    def load(self) -> NDArray[Any]:
        return self.arrange(self.flat(0, self.size), self.shape)


@dataclass(frozen=True)
class Cell:
    """A cell array, or one field of a struct array. Its items are not looked at unless it is used."""

    shape: tuple[int, ...]
    items: Callable[[], Iterable["Variable"]]


@dataclass(frozen=True)
class Other:
    """Anything that is not numbers. `what` completes the sentence "The variable is ..."."""

    what: str
    fix: str = "save it as a plain numeric array"


Variable = Array | Cell | Other
Variables = dict[str, Variable]  # A struct's fields appear under dotted names.


EMPTY = Other("empty")
TOO_MANY_FIELDS = Other("a struct with too many fields", "save the arrays on their own")


def unreadable(error: Exception) -> Other:
    """Stands for a variable that could not be parsed, so that the file fails only if it is used."""
    return Other(damaged(error), "copy or save the file again")


class FieldBudget:
    """How many more fields of structs may be listed. A few packed bytes can declare millions."""

    def __init__(self, max_gb: float) -> None:
        self._left = min(max(max_gb * 1e9 / ITEM_BYTES, 1000), MAX_VARIABLES / 2)

    def take(self, count: int) -> bool:
        granted = count <= self._left
        self._left -= count * granted
        return granted


def add_variable(variables: Variables, name: str, variable: Variable) -> None:
    if len(variables) >= MAX_VARIABLES:
        raise Refused(f"it holds more than {MAX_VARIABLES} variables; save only those that are needed")
    variables[name[:MAX_NAME]] = variable


def loaded_whole(shape: tuple[int, ...], dtype: DTypeLike, load: Callable[[], NDArray[Any]]) -> Array:
    """An array that cannot be read in parts. `load` runs once, at the first use."""
    values = functools.cache(lambda: load().astype(dtype, copy=False).ravel(order="F"))
    return Array(shape, np.dtype(dtype), lambda start, stop: values()[start:stop], in_parts=False)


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


def cell_items(name: str, cell: Cell, max_gb: float) -> Iterator[Variable]:
    count = math.prod(cell.shape)
    check_size(f"{name!r}, a cell of {count} items,", count * ITEM_BYTES, max_gb)
    found = 0
    for found, item in enumerate(cell.items(), 1):
        if found > count:
            break
        yield item
    if found != count:
        raise Corrupt(f"{name!r} has the wrong number of items")


def as_array(name: str, variable: Variable, max_gb: float) -> Array:
    """`variable` as numbers. The equally sized matrices of a cell are stacked along a new, slowest axis."""
    if isinstance(variable, Other):
        raise Refused(f"{name!r} is {variable.what}; {variable.fix}")
    if 0 in variable.shape:
        raise Refused(f"{name!r} is empty ({show_shape(variable.shape)}); save it again with its values")
    if isinstance(variable, Array):
        return variable
    if sum(length > 1 for length in variable.shape) > 1:
        raise Refused(f"{name!r} is a {show_shape(variable.shape)} cell; save it with one row or one column")
    items: list[Array] = []
    for number, item in enumerate(cell_items(name, variable, max_gb), 1):
        if not isinstance(item, Array) or item.size == 0:
            raise Refused(f"item {number} of {name!r} holds no numeric matrix; put one in every item")
        if items and item.shape != items[0].shape:
            raise Refused(
                f"item {number} of {name!r} is {show_shape(item.shape)} but item 1 is "
                f"{show_shape(items[0].shape)}; give every item the same size"
            )
        items.append(item)
    each, dtype = items[0].size, np.result_type(*{item.dtype for item in items})

    def flat(start: int, stop: int) -> NDArray[Any]:
        parts = [
            items[index].flat(max(start - index * each, 0), min(stop - index * each, each))
            for index in range(start // each, -(-stop // each))
        ]
        return np.concatenate(parts, dtype=dtype)

    shape, column_major = items[0].shape, items[0].column_major
    shape = (*shape, len(items)) if column_major else (len(items), *shape)
    return Array(shape, dtype, flat, column_major, all(item.in_parts for item in items))
