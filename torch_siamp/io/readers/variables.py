"""What every format reader returns: named variables whose shapes are known before their values are read."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from torch_siamp.io.readers.errors import Corrupt, Refused

MAX_DEPTH = 16
MAX_VARIABLES = 100_000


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
