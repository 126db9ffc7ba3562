"""A user's own pilots, from a file that need hold nothing else."""

import contextlib

import torch
from torch import Tensor

from torch_siamp.io.atomic import StrPath
from torch_siamp.io.formats import open_input, open_variables
from torch_siamp.io.names import find_given
from torch_siamp.io.variables import Refused, as_array, check_size, reading

_MAX_GB = 8.0


def read_pilots(path: StrPath) -> Tensor:
    """The variable `pilots` of a .npz or .mat file, in single precision."""
    with open_input(path, _MAX_GB) as file, contextlib.ExitStack() as stack, reading(path):
        opened = open_variables(file, stack, _MAX_GB)
        if opened is None:
            raise Refused("it is not a .npz or .mat file; save the pilots in one, under the name 'pilots'")
        name = find_given(opened[0], "pilots")
        array = as_array(name, opened[0][name])
        check_size(repr(name), array.size * array.dtype.itemsize, _MAX_GB)
        return torch.from_numpy(array.load().astype("complex64", order="C"))
