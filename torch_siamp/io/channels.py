"""Recorded channels, measured or from a channel model, to simulate with."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .atomic import StrPath
from .blocks import MATLAB_ORDERS, NUMPY_ORDERS, Blocks
from .halves import ends_in_halves, join_axis, with_pairs
from .names import Role, find_only
from .readers.errors import Refused, reading
from .readers.formats import open_arrays
from .readers.variables import Array, as_array, show_shape
from .recording import Recording

_CHANNELS = Role("the channels", "name", ("fading", "channels", "channel", "H"))
_WORDS = {"J": "blocks", "L": "devices", "M": "antennas"}


class ChannelRecording(Recording):
    """An open file of channels, as `load_channels` returns it. Use it in a `with` block, or call `close`.

    Attributes:
        num_blocks: J.
        devices: N.
        antennas: M.
        notes: One sentence for each interpretation that was made. Show them to the user.
    """

    def __init__(
        self,
        path: StrPath,
        name: str,
        blocks: Blocks,
        notes: list[str],
        max_gb: float,
        resources: contextlib.ExitStack,
    ) -> None:
        super().__init__(path, blocks.count, resources)
        self.devices, self.antennas, self.notes = blocks.rows, blocks.antennas, notes
        self._name, self._blocks, self._max_gb = name, blocks, max_gb

    def read(self, start: int, stop: int) -> NDArray[Any]:
        """Blocks `start` to `stop` as a new (stop - start, N, M) array in the file's precision.

        As in a slice, `stop` may lie past the end. In a compressed file, only reading in order is fast.
        """
        start, stop = self._check_range(start, stop)
        with reading(self._where):
            self._blocks.check_size(self._name, stop - start, self._max_gb)
            dtype = np.result_type(self._blocks.array.dtype, np.float32)
            return self._blocks.copy(start, stop, dtype, repr(self._name))


def load_channels(
    path: StrPath,
    *,
    name: str | None = None,
    devices: int | None = None,
    antennas: int | None = None,
    max_gb: float = 8.0,
) -> ChannelRecording:
    """Open a file of channels: (J, N, M) from NumPy or PyTorch, (N, M, J) from MATLAB or Octave.

    Args:
        path: A file in any format that `load_capture` reads. It may be larger than the memory.
        name: The variable, if it is not `fading`, `channels`, `H` or the only array.
        devices: The file's N, if its axes may be in another order.
        antennas: The same for M.
        max_gb: The most that one read may hold, in GB.

    Raises:
        ValueError: One line with the file, what is wrong with it and the fix.
        OSError: The file cannot be opened.
    """
    notes: list[str] = []
    with contextlib.ExitStack() as stack:
        variables, from_matlab = open_arrays(path, stack, max_gb)
        with reading(path):
            variables = variables if name in variables else with_pairs(variables)
            name = find_only(variables, name, _CHANNELS, axes=2)
            array = as_array(name, variables[name], max_gb)
            label = f"{name!r} ({show_shape(array.shape)})"
            if len(array.shape) > 3 and ends_in_halves(array):
                array = join_axis(array, -1)
                notes.append(f"Read the last axis of {label} as the real and the imaginary part.")
            blocks = _arrange(label, array, from_matlab, {"L": devices, "M": antennas}, notes)
        return ChannelRecording(path, name, blocks, notes, max_gb, stack.pop_all())


def _arrange(
    label: str, array: Array, from_matlab: bool, known: dict[str, int | None], notes: list[str]
) -> Blocks:
    if len(array.shape) > 3:
        array = array.squeezed()
    orders = MATLAB_ORDERS if from_matlab else NUMPY_ORDERS
    if len(array.shape) not in (2, 3):
        raise Refused(f"{label} is not {' x '.join(_WORDS[letter] for letter in orders[0])}; save it so")
    shape = (*array.shape, 1)[:3]
    for order in orders:
        size = dict(zip(order, shape, strict=True))
        if all(count in (None, size[letter]) for letter, count in known.items()):
            if order != orders[0] or len(array.shape) == 2 or size["M"] > size["L"]:
                notes.append(f"Read {label} as {' x '.join(f'{size[c]} {_WORDS[c]}' for c in order)}.")
            return Blocks(replace(array, shape=shape), order)
    wanted = " and ".join(f"{count} {_WORDS[letter]}" for letter, count in known.items() if count is not None)
    raise Refused(f"{label} does not have {wanted}; check the file and those numbers")
