"""Recorded activity: which device was active in which block."""

import contextlib
import os
import warnings

import numpy as np
from numpy.typing import NDArray

from torch_siamp.io.atomic import StrPath
from torch_siamp.io.names import either, find_given, find_usual, list_variables
from torch_siamp.io.readers.errors import Refused, check_size, reading
from torch_siamp.io.readers.files import open_input
from torch_siamp.io.readers.formats import open_variables
from torch_siamp.io.readers.variables import Array, Variables, as_array, show_shape
from torch_siamp.io.traces.table import read_table

_NAMES = ("true_active", "active", "activity", "trace")


def load_trace(path: StrPath, *, name: str | None = None, max_gb: float = 8.0) -> NDArray[np.bool_]:
    """Read an activity trace as a boolean (J, N) array. Each interpretation is given as a warning.

    Args:
        path: CSV or TSV with one row for each block, .npz with a (J, N) array, or .mat with an (N, J) one.
        name: The variable, if it is not `true_active`, `active`, `activity`, `trace` or the only matrix.
        max_gb: The largest text file or unpacked variable that is accepted, in GB.

    Raises:
        ValueError: One line with the file, what is wrong with it and the fix.
        OSError: The file cannot be opened.
    """
    notes: list[str] = []
    with open_input(path, max_gb) as file, contextlib.ExitStack() as stack, reading(path):
        opened = open_variables(file, stack, max_gb)
        if opened is not None:
            variables, from_matlab = opened
            name = _choose(variables, name, notes)
            trace = _read_matrix(name, as_array(name, variables[name], max_gb), from_matlab, max_gb, notes)
        elif name is not None:
            raise Refused(f"it is a text table, which has no variable {name!r}; leave the name out")
        else:
            check_size("its text", os.fstat(file.fileno()).st_size, max_gb)
            trace = read_table(file, notes)
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return trace


def _choose(variables: Variables, given: str | None, notes: list[str]) -> str:
    if given is not None:
        return find_given(variables, given)
    names = find_usual(variables, _NAMES) or [
        name
        for name, variable in variables.items()
        if isinstance(variable, Array) and variable.dtype.kind != "c" and len(variable.squeezed().shape) == 2
    ]
    if not names:
        raise Refused(f"cannot find the activity: {list_variables(variables)}; call the variable 'active'")
    if len(names) > 1:
        raise Refused(f"the activity could be {either(names)}; name one, or call it 'true_active'")
    if names[0] not in _NAMES[:2] or all(name in variables for name in _NAMES[:2]):
        notes.append(f"took the activity from {names[0]!r}")
    return names[0]


def _read_matrix(
    name: str, array: Array, from_matlab: bool, max_gb: float, notes: list[str]
) -> NDArray[np.bool_]:
    label = f"{name!r} ({show_shape(array.shape)})"
    check_size(label, array.size * array.dtype.itemsize, max_gb)
    if len(array.shape) > 2:
        array = array.squeezed()
    if len(array.shape) not in (1, 2):
        axes = "devices x blocks" if from_matlab else "blocks x devices"
        raise Refused(f"{label} is not a matrix; save the activity as {axes}")
    values = array.load()
    active: NDArray[np.bool_] = values == 1
    valid = active | (values == 0)
    if not valid.all():
        raise Refused(f"{name!r} holds {values.flat[valid.argmin()]}, not only 0 and 1; save `{name} > 0`")
    if active.ndim == 1:
        notes.append(f"read {label} as one block")
        return active[None]
    return np.ascontiguousarray(active.T if from_matlab else active)
