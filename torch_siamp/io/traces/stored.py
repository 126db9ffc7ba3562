"""A trace among the variables of a .npz, .mat or PyTorch file."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..names import either, find_given, find_usual, list_variables, long_axes
from ..readers.errors import Refused, check_size
from ..readers.variables import (
    EMPTY,
    ITEM_BYTES,
    Array,
    Cell,
    Variables,
    as_array,
    cell_items,
    show_shape,
)
from .devices import Request
from .indices import Lists, as_indices, from_indices, is_convincing, is_sorted

_NAMES = ("true_active", "active", "activity", "trace")
_INDEX_NAMES = (
    "active_indices",
    "active_index",
    "active_idx",
    "active_set",
    "active_users",
    "active_devices",
    "support",
    "indices",
)


def read_stored(
    variables: Variables, from_matlab: bool, given: str | None, request: Request, notes: list[str]
) -> tuple[NDArray[np.bool_], bool]:
    """The trace, and whether it was a 0/1 table."""
    name = _choose(variables, given, notes)
    variable = variables[name]
    if isinstance(variable, Cell) and len(long_axes(variable)) < 2:
        lists = _lists_in_cell(name, variable, request.max_gb)
        is_table = len(set(map(len, lists))) == 1 and all(np.isin(row, (0, 1)).all() for row in lists)
        if not is_table and (indices := as_indices(lists, request.first_index)):
            return from_indices(indices, request, int(from_matlab), notes), False
    array = as_array(name, variable, request.max_gb)
    label = f"{name!r} ({show_shape(array.shape)})"
    check_size(label, array.size * array.dtype.itemsize, request.max_gb)
    if len(array.shape) > 2:
        array = array.squeezed()
    if len(array.shape) not in (1, 2):
        axes = "devices x blocks" if from_matlab else "blocks x devices"
        raise Refused(f"{label} is not a matrix; save the activity as {axes}")
    values = array.load()
    if values.ndim == 1:
        notes.append(f"read {label} as one block")
    values = values[None] if values.ndim == 1 else values.T if from_matlab else values
    active: NDArray[np.bool_] = values == 1
    valid = active | (values == 0)
    if valid.all():
        return active, True
    announced = request.first_index is not None or name in find_usual(variables, _INDEX_NAMES)
    if indices := _lists_in_matrix(values, announced, request, notes):
        from_one = from_matlab or not values.all()  # Where 0 pads, it is no device.
        return from_indices(indices, request, int(from_one), notes), False
    raise Refused(
        f"{name!r} holds {values[~valid][0]}, not only 0 and 1; if those are counts, save `{name} > 0`; "
        "if they are indices, list each once in a block, pad with -1 and give --first-index"
    )


def _choose(variables: Variables, given: str | None, notes: list[str]) -> str:
    if given is not None:
        return find_given(variables, given)
    names = (
        find_usual(variables, _NAMES)
        or find_usual(variables, _INDEX_NAMES)
        or [
            name
            for name, variable in variables.items()
            if isinstance(variable, Array) and variable.dtype.kind != "c" and len(long_axes(variable)) == 2
        ]
        or [name for name, variable in variables.items() if isinstance(variable, Cell)]
    )
    if not names:
        raise Refused(f"cannot find the activity: {list_variables(variables)}; call the variable 'active'")
    if len(names) > 1:
        raise Refused(f"the activity could be {either(names)}; name one, or call it 'true_active'")
    if names[0] not in _NAMES[:2] or all(name in variables for name in _NAMES[:2]):
        notes.append(f"took the activity from {names[0]!r}")
    return names[0]


def _lists_in_cell(name: str, cell: Cell, max_gb: float) -> Lists:
    lists, size = [], 0
    for item in list(cell_items(name, cell, max_gb)):
        if isinstance(item, Cell) and len(item.shape) == 1:  # A Python list of numbers.
            item = as_array(name, item, max_gb) if item.shape[0] else EMPTY
        if item == EMPTY or (isinstance(item, Array) and not item.size):
            lists.append(np.zeros(0))
        elif isinstance(item, Array) and len(long_axes(item)) < 2:
            check_size(repr(name), size := size + 16 * item.size, max_gb)
            lists.append(item.load().ravel())
        else:
            return []
    return lists


def _lists_in_matrix(
    values: NDArray[Any], announced: bool, request: Request, notes: list[str]
) -> Lists | None:
    """The rows as lists or, if only that makes sense of them, the columns."""
    check_size("a list for each block", max(values.shape) * ITEM_BYTES // 10, request.max_gb)
    rows, columns = (as_indices(list(matrix), request.first_index) for matrix in (values, values.T))
    if columns and is_convincing(columns) and not (rows and (is_sorted(rows) or not is_sorted(columns))):
        notes.append("transposed the matrix, since only then does it list each block's devices")
        return columns
    return rows if rows and (announced or is_convincing(rows)) else None
