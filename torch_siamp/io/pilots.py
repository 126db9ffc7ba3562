"""A user's own pilots, from a file that need hold nothing else."""

import contextlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_siamp.io.atomic import StrPath
from torch_siamp.io.names import find_given
from torch_siamp.io.readers.errors import Refused, check_size, reading
from torch_siamp.io.readers.formats import open_input, open_variables
from torch_siamp.io.readers.variables import as_array


def load_pilots(path: StrPath, *, name: str | None = None, max_gb: float = 8.0) -> NDArray[Any]:
    """The (L, N) variable `pilots`, or `name`, of a .npz or .mat file."""
    with open_input(path, max_gb) as file, contextlib.ExitStack() as stack, reading(path):
        opened = open_variables(file, stack, max_gb)
        if opened is None:
            raise Refused("it is not a .npz or .mat file; save the pilots in one, under the name 'pilots'")
        name = find_given(opened[0], name or "pilots")
        array = as_array(name, opened[0][name])
        check_size(repr(name), array.size * array.dtype.itemsize, max_gb)
        return np.array(array.load(), dtype=np.result_type(array.dtype, np.float32), order="C")
