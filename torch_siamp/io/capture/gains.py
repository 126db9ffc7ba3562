"""Find what users save as path gains (linear or dB, gain or loss), and make linear power gains of it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..names import GAIN, choose, either, find_usual, long_axes, plain_name
from ..readers.errors import Refused, check_finite
from ..readers.variables import Array, Variables, as_array, show_shape

_LOSS_RANGE_DB = (20.0, 250.0)


def find_gain(
    variables: Variables, given: str | None, devices: int, max_gb: float, notes: list[str]
) -> tuple[str, NDArray[Any]] | None:
    """The name of the gains and their (N,) stored values, if the file has any."""
    usual = find_usual(variables, GAIN.names)
    # A scalar `beta` or `gamma` is some other parameter.
    if given is None and GAIN.names[0] not in usual and not any(long_axes(variables[n]) for n in usual):
        return None
    name = choose(variables, GAIN, given, lambda variable: long_axes(variable) == (devices,), notes)
    assert name is not None
    array = as_array(name, variables[name], max_gb)
    if long_axes(array) not in ((), (devices,)):
        raise Refused(
            f"{name!r} is {show_shape(array.shape)}, but the pilots have {devices} devices; "
            "save one gain for each device, or name that vector with --gain-name"
        )
    if array.size < devices:
        notes.append(f"Used the one value of {name!r} as the gain of all {devices} devices.")
    values = np.broadcast_to(array.load().ravel(), devices)
    check_finite(name, values)
    return name, values


def passed_over(variables: Variables, devices: int) -> list[str]:
    """A note on what might be the gains, in a file where none were found."""
    names = find_usual(variables, GAIN.names) + [
        name
        for name, variable in variables.items()
        if isinstance(variable, Array)
        and variable.dtype.kind == "f"
        and long_axes(variable) == (devices,)
        and "true_" not in name.lower()
    ]
    return [f"Found no path gains; if {either(names)} holds them, name it with --gain-name."] if names else []


def linear_gain(
    name: str, stored: NDArray[Any], in_db: bool, implied_gain: Callable[[], float], notes: list[str]
) -> NDArray[np.float64]:
    """The linear gains in the variable `name`. Any interpretation is added to `notes`.

    `implied_gain` gives the mean gain that would explain the received power with every device active.
    It is right to a few orders of magnitude, which tells a gain from a loss.
    """
    if np.any(stored.imag):
        raise Refused(f"{name!r} is complex; save each device's mean power gain, or name it with --gain-name")
    values = np.array(stored.real, dtype=np.float64)
    low, high = values.min(), values.max()
    span = f"{low:.3g} to {high:.3g}"

    def misfit(gain: NDArray[np.float64]) -> float:
        """Orders of magnitude between `gain` and the received power. NaN if nothing was received."""
        return float(abs(np.log10(gain.mean()) - np.log10(implied_gain() or np.nan)))

    if not in_db and plain_name(name).endswith("db"):
        in_db = True
        notes.append(f"Read {name!r} in dB, as its name says.")
    if in_db:
        if low > 0 and high < 0.01:
            raise Refused(f"the gains in {name!r} ({span}) look linear, not dB; drop --gain-db")
        gain = 10 ** (values / 10)
        if low > 0:
            if misfit(1 / gain) < misfit(gain):
                gain = 1 / gain
                notes.append(f"Read {name!r} ({span}) as a path loss in dB, which fits the received power.")
            else:
                notes.append(f"Read {name!r} ({span}) as a gain in dB; negate it if it is a path loss.")
        if not (np.isfinite(gain).all() and gain.all()):
            raise Refused(f"the gains in {name!r} ({span}) are out of range for dB; drop --gain-db")
        return gain

    if low < 0:
        raise Refused(
            f"the gains in {name!r} are negative ({span}) and look like dB; add --gain-db to read them so"
        )
    if high == 0:
        raise Refused(f"the gains in {name!r} are all zero; save the true gains, or leave them out")
    if _LOSS_RANGE_DB[0] <= low and high <= _LOSS_RANGE_DB[1]:
        if misfit(10 ** (-values / 10)) < misfit(values):
            raise Refused(
                f"the values in {name!r} ({span}) look like a path loss in dB; add --gain-db to read them so"
            )
        notes.append(f"Read {name!r} ({span}) as linear gains; if it is a path loss in dB, add --gain-db.")
    elif low > 1 and "loss" in plain_name(name) and misfit(1 / values) < misfit(values):
        notes.append(f"Read {name!r} ({span}) as a linear loss, 1 / gain, which fits the received power.")
        return 1 / values
    return values
