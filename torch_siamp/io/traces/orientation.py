"""Notice a 0/1 trace that has the devices where the blocks belong."""

import numpy as np
from numpy.typing import NDArray

from ..readers.errors import Refused

_SAMPLE = 1000  # Rows and columns that are looked at.


def orient(trace: NDArray[np.bool_], devices: int | None, notes: list[str]) -> NDArray[np.bool_]:
    """`trace` as (J, N). Only a known N is reason to turn it; its statistics are reason for a note."""
    rows, columns = trace.shape
    if devices not in (None, rows, columns):
        raise Refused(f"the trace has {columns} devices (and {rows} blocks), not {devices}; check the file")
    if devices == rows != columns:
        notes.append(f"transposed the trace, to {columns} blocks of {rows} devices")
        trace = trace.T
    elif (devices is None or rows == columns) and _persists_across(trace[:_SAMPLE, :_SAMPLE]):
        notes.append(
            f"read {rows} blocks of {columns} devices, but neighbouring devices are more alike than "
            "successive blocks; if the trace is transposed, save it the other way round"
        )
    return np.ascontiguousarray(trace)


def _persists_across(trace: NDArray[np.bool_]) -> bool:
    if min(trace.shape) < 2 or not 0 < (rate := trace.mean()) < 1:
        return False
    # Two equal neighbours are as likely along either axis, if neither is time.
    along, across = ((pair[1:] != pair[:-1]).mean() / (2 * rate * (1 - rate)) for pair in (trace, trace.T))
    return bool(along - across > 0.05 + 4 / np.sqrt(trace.size * min(rate, 1 - rate)))
