"""A user's own pilots, from a file that need hold nothing else."""

import contextlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .atomic import StrPath
from .halves import ends_in_halves, join_axis, with_pairs
from .names import PILOTS, find_only
from .readers.errors import Refused, check_finite, check_size, reading
from .readers.formats import open_arrays
from .readers.variables import as_array, show_shape

_WORKING_COPIES = 6  # The most that a receiver holds at once, while it normalises and examines its pilots.


def check_pilots_size(name: str, size: int, max_gb: float) -> None:
    check_size(
        f"{name!r}, with a receiver's {_WORKING_COPIES} working copies,", _WORKING_COPIES * size, max_gb
    )


def load_pilots(path: StrPath, *, name: str | None = None, max_gb: float = 8.0) -> NDArray[Any]:
    """Read an (L, N) matrix of pilots, in the file's precision. Real pilots stay real.

    Args:
        path: A file in any format that `load_capture` reads.
        name: The variable, if it has none of the usual names and is not the only matrix.
        max_gb: The most that the pilots may take, in GB, counted six times for a receiver's working copies.

    Raises:
        ValueError: One line with the file, what is wrong with it and the fix.
        OSError: The file cannot be opened.
    """
    with contextlib.ExitStack() as stack:
        variables, _ = open_arrays(path, stack, max_gb)
        with reading(path):
            variables = variables if name in variables else with_pairs(variables)
            name = find_only(variables, name, PILOTS, axes=2)
            array = as_array(name, variables[name], max_gb)
            if len(array.shape) > 2:
                array = array.squeezed()
            if len(array.shape) == 3 and ends_in_halves(array):
                array = join_axis(array, -1)
            if len(array.shape) != 2:
                raise Refused(f"{name!r} is {show_shape(array.shape)}; save one symbols x devices matrix")
            dtype = np.result_type(array.dtype, np.float32)
            check_pilots_size(name, array.size * dtype.itemsize, max_gb)
            pilots = np.array(array.load(), dtype=dtype, order="C")
            check_finite(name, pilots)
            return pilots
