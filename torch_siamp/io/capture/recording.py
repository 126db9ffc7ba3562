"""A recording of pilots, received blocks and path gains, from the file that a user saved."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torch_siamp.io.arrays import FORMAT_VERSION
from torch_siamp.io.atomic import StrPath
from torch_siamp.io.capture.axes import CELL_ORDERS, MATLAB_ORDERS, NUMPY_ORDERS, Blocks, arrange_blocks
from torch_siamp.io.capture.gains import linear_gain
from torch_siamp.io.names import either, find_given, find_usual, list_variables
from torch_siamp.io.readers.errors import Refused, check_size, reading
from torch_siamp.io.readers.formats import SAVE_HINT, open_input, open_variables
from torch_siamp.io.readers.variables import Array, Cell, Other, Variables, as_array, show_shape


class _Role(NamedTuple):
    what: str
    flag: str
    names: Sequence[str]


_PILOTS = _Role(
    "the pilots",
    "--pilots-name",
    ("pilots", "pilot", "pilot_matrix", "pilot_sequences", "sensing_matrix", "S", "A", "Phi", "P"),
)
_RECEIVED = _Role(
    "the received signal",
    "--received-name",
    ("received", "received_signal", "received_signals", "rx", "rx_signal", "measurements", "Y"),
)
_GAIN_NAMES = ("path_gain", "path_gains", "gain", "gains", "gamma", "beta", "path_loss", "large_scale_fading")
_GAIN = _Role("the path gains", "--gain-name", (*_GAIN_NAMES, *(f"{name}_db" for name in _GAIN_NAMES)))


class Capture:
    """An open recording, as `load_capture` returns it. Use it in a `with` block, or call `close`.

    Attributes:
        pilots: (L, N), complex64 if the file is in single precision, else complex128.
        path_gain: (N,) linear power gains in float64, or `None` if the file has none.
        num_blocks: J.
        antennas: M.
        notes: One sentence for each interpretation that was made. Show them to the user.
    """

    def __init__(
        self,
        path: StrPath,
        pilots: NDArray[np.complexfloating[Any, Any]],
        path_gain: NDArray[np.float64] | None,
        blocks: Blocks,
        notes: list[str],
        resources: contextlib.ExitStack,
    ) -> None:
        self.pilots = pilots
        self.path_gain = path_gain
        self.num_blocks = blocks.count
        self.antennas = blocks.antennas
        self.notes = notes
        self._path = path
        self._blocks: Blocks | None = blocks
        self._resources = resources

    def read(self, start: int, stop: int) -> NDArray[np.complexfloating[Any, Any]]:
        """Blocks `start` to `stop` as a new (stop - start, L, M) array in the precision of `pilots`.

        As in a slice, `stop` may lie past the end. Reading in order is fastest.
        """
        if self._blocks is None:
            raise ValueError(f"{self._path}: the capture is closed; read it inside its `with` block")
        if not 0 <= start <= min(stop, self.num_blocks):
            raise ValueError(f"{self._path}: cannot read blocks {start} to {stop} of {self.num_blocks}")
        stop = min(stop, self.num_blocks)
        if start == stop:
            return np.empty((0, len(self.pilots), self.antennas), self.pilots.dtype)
        with reading(self._path):
            received = np.array(self._blocks.read(start, stop), dtype=self.pilots.dtype, order="C")
            finite = np.isfinite(received).all(axis=(1, 2))
            if not finite.all():
                raise Refused(
                    f"received block {start + int(finite.argmin()) + 1} of {self.num_blocks} holds NaN or "
                    "infinite values; remove or repair that block"
                )
        return received

    def close(self) -> None:
        self._blocks = None
        self._resources.close()

    def __enter__(self) -> "Capture":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def load_capture(
    path: StrPath,
    *,
    pilots_name: str | None = None,
    received_name: str | None = None,
    gain_name: str | None = None,
    antennas: int | None = None,
    gain_db: bool = False,
    max_gb: float = 8.0,
) -> Capture:
    """Open a recording saved by NumPy (.npz), MATLAB (v6, v7, v7.3) or Octave (text).

    Args:
        path: The file. Its format is told from its content. Nothing in it is unpickled.
        pilots_name: The variable with the pilots, if it has none of the usual names. `data.S` is a field.
        received_name: The same for the received signal.
        gain_name: The same for the path gains.
        antennas: M, for arrays whose shape leaves it open.
        gain_db: The gains are in dB.
        max_gb: The largest variable that is accepted, in GB once unpacked.

    Raises:
        ValueError: One line with the file, what is wrong with it and the fix.
        OSError: The file cannot be opened.
    """
    if antennas is not None and antennas < 1:
        raise ValueError(f"--antennas must be at least 1, got {antennas}")
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(open_input(path, max_gb))
        with reading(path):
            opened = open_variables(file, stack, max_gb)
            if opened is None:
                raise Refused(f"it is plain text (such as CSV, JSON or `save -ascii`); {SAVE_HINT}")
            reader = _Interpreter(*opened, max_gb)
            pilots, blocks = reader.signals(pilots_name, received_name, gain_name, antennas)
            gain = reader.gain(gain_name, gain_db, pilots, blocks)
        return Capture(path, pilots, gain, blocks, reader.notes, stack.pop_all())


def _check_finite(name: str, values: NDArray[Any]) -> None:
    if not np.isfinite(values).all():
        raise Refused(f"{name!r} holds NaN or infinite values; repair them and save the file again")


def _precision(*arrays: Array) -> np.dtype[Any]:
    """Single precision if all floating-point data are. Integers go along with the rest."""
    widths = [
        array.dtype.itemsize // (1 + (array.dtype.kind == "c"))
        for array in arrays
        if array.dtype.kind in "fc"
    ]
    return np.dtype(np.complex64 if max(widths, default=8) <= 4 else np.complex128)


class _Interpreter:
    """Decides which variable is what, and keeps a note of each decision."""

    def __init__(self, variables: Variables, from_matlab: bool, max_gb: float) -> None:
        self.notes: list[str] = []
        self._variables, self._max_gb = variables, max_gb
        self._orders: tuple[str, ...] = MATLAB_ORDERS if from_matlab else NUMPY_ORDERS
        version = variables.get("format_version")
        self._trusted = False
        if isinstance(version, Array) and version.size == 1 and "received" in variables:
            number = version.load().item().real
            if number > FORMAT_VERSION:
                raise Refused(f"its format_version is {number:g}, which needs a newer torch-siamp; upgrade")
            self._trusted = True

    def _shape(self, name: str) -> tuple[int, ...]:
        """The shape without its axes of length one."""
        variable = self._variables[name]
        return () if isinstance(variable, Other) else tuple(size for size in variable.shape if size != 1)

    def _choose(self, role: _Role, given: str | None, fits: Callable[[str], bool]) -> str | None:
        if given is not None:
            return find_given(self._variables, given)
        names = find_usual(self._variables, role.names)
        names = [name for name in names if fits(name)] or names
        if len(names) > 1:
            raise Refused(f"{role.what} could be {either(names)}; choose with {role.flag}")
        if names and names[0] != role.names[0]:
            self.notes.append(f"Took {role.what} from {names[0]!r}; {role.flag} chooses another variable.")
        return names[0] if names else None

    def _require(self, role: _Role, given: str | None, axes: int) -> tuple[str, Array]:
        def fits(name: str) -> bool:
            return isinstance(self._variables[name], Cell) or len(self._shape(name)) >= axes

        name = self._choose(role, given, fits)
        if name is None:
            raise Refused(
                f"cannot find {role.what}: {list_variables(self._variables)}; "
                f"call the variable {role.names[0]!r} or name it with {role.flag}"
            )
        return name, as_array(name, self._variables[name])

    def signals(
        self, pilots_name: str | None, received_name: str | None, gain_name: str | None, antennas: int | None
    ) -> tuple[NDArray[Any], Blocks]:
        pilots_name, pilots = self._require(_PILOTS, pilots_name, axes=2)
        received_name, received = self._require(_RECEIVED, received_name, axes=1)
        if pilots_name == received_name:
            raise Refused(f"{pilots_name!r} cannot be both; correct --pilots-name or --received-name")
        dtype = _precision(pilots, received)
        for name, array in ((pilots_name, pilots), (received_name, received)):
            size = array.size * max(dtype.itemsize, array.dtype.itemsize)
            check_size(f"{name!r} ({show_shape(array.shape)})", size, self._max_gb)
        if len(pilots.shape) > 2:
            pilots = pilots.squeezed()
        if len(pilots.shape) != 2 or pilots.size == 1:
            raise Refused(
                f"{pilots_name!r} is {show_shape(pilots.shape)}, not one symbols x devices matrix of pilots; "
                "save that matrix, or name it with --pilots-name"
            )

        orders = self._orders
        if isinstance(self._variables[received_name], Cell) and len(received.shape) == 3:
            orders = CELL_ORDERS
        transposed = self._is_transposed(pilots_name, pilots, received_name, received, gain_name, orders[0])
        blocks, note = arrange_blocks(
            received_name, received, pilots.shape[transposed], antennas, orders, self._trusted
        )
        if note:
            self.notes.append(note)
        elif orders is CELL_ORDERS:
            self.notes.append(f"Read each of the {blocks.count} items of {received_name!r} as one block.")
        if pilots.dtype.kind == "c" and received.dtype.kind != "c":
            self.notes.append(
                f"Read {received_name!r} with a zero imaginary part, although the pilots are complex."
            )
        values = np.array(pilots.load().T if transposed else pilots.load(), dtype=dtype, order="C")
        _check_finite(pilots_name, values)
        return values, blocks

    def _is_transposed(
        self, name: str, pilots: Array, received_name: str, received: Array, gain_name: str | None, order: str
    ) -> bool:
        """Whether the pilots are stored as devices x symbols."""
        rows, columns = pilots.shape
        shape = received.shape if len(received.shape) <= 3 else received.squeezed().shape
        if rows not in shape and columns not in shape:
            raise Refused(
                f"no axis of {received_name!r} ({show_shape(received.shape)}) has the length of the pilots "
                f"in {name!r} ({rows} x {columns}); check the file, or use --pilots-name and --received-name"
            )
        if rows == columns or columns not in shape:
            return False
        if rows in shape:  # Both fit. The gains count the devices; failing that, go by the convention.
            variables = self._variables
            gains = [find_given(variables, gain_name)] if gain_name else find_usual(variables, _GAIN.names)
            devices = {self._shape(gain) for gain in gains} & {(rows,), (columns,)}
            if len(devices) == 1:
                transposed = devices == {(rows,)}
            else:
                transposed = shape[order.index("L") if len(shape) == 3 else 0] == columns
                if not (transposed or self._trusted):
                    self.notes.append(
                        f"Read {name!r} as {rows} symbols x {columns} devices; its transpose fits too."
                    )
            if not transposed:
                return False
        self.notes.append(f"Transposed {name!r}, without conjugating, to {columns} symbols x {rows} devices.")
        return True

    def gain(
        self, given: str | None, in_db: bool, pilots: NDArray[Any], blocks: Blocks
    ) -> NDArray[np.float64] | None:
        devices = pilots.shape[1]
        if given is None and not self._has_gain(devices):
            if in_db:
                raise Refused(
                    "--gain-db is set but no gains were found; name them with --gain-name, or drop it"
                )
            return None
        name = self._choose(_GAIN, given, lambda name: self._shape(name) == (devices,))
        assert name is not None
        array = as_array(name, self._variables[name])
        if array.squeezed().shape not in ((), (devices,)):
            raise Refused(
                f"{name!r} is {show_shape(array.shape)}, but the pilots have {devices} devices; "
                "save one gain for each device, or name that vector with --gain-name"
            )
        if array.size < devices:
            self.notes.append(f"Used the one value of {name!r} as the gain of all {devices} devices.")
        values = np.broadcast_to(array.load().ravel(), devices)
        _check_finite(name, values)

        def implied_gain() -> float:
            first = blocks.read(0, min(blocks.count, 8)).astype(np.complex128)
            return float(
                np.linalg.norm(first) ** 2 / np.linalg.norm(pilots) ** 2 / len(first) / blocks.antennas
            )

        return linear_gain(name, values, in_db, implied_gain, self.notes)

    def _has_gain(self, devices: int) -> bool:
        """A scalar `beta` or `gamma` is some other parameter. Say what was passed over."""
        names = find_usual(self._variables, _GAIN.names)
        if _GAIN.names[0] in names or any(math.prod(self._shape(name)) > 1 for name in names):
            return True
        names += [
            name
            for name, variable in self._variables.items()
            if isinstance(variable, Array)
            and variable.dtype.kind == "f"
            and self._shape(name) == (devices,)
            and "true_" not in name.lower()
        ]
        if names and not self._trusted:
            self.notes.append(
                f"Found no path gains; if {either(names)} holds them, name it with --gain-name."
            )
        return False
