"""How a bad file is reported: one line with the file, the cause and the fix."""

import contextlib
import csv
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..atomic import StrPath
from ..console import one_line


class Refused(ValueError):
    """A cause and its fix, worded for the user. `reading` adds the name of the file."""


class Corrupt(ValueError):
    """The bytes break the rules of their format."""


# What bad bytes raise, here or in a library.
DAMAGE = (
    *(ValueError, OSError, EOFError, LookupError, TypeError, OverflowError, RuntimeError),
    *(csv.Error, struct.error, zipfile.BadZipFile, zlib.error),
)
IN_USE = "another program has it open for writing; close it there, or read a copy once it is complete"


@contextlib.contextmanager
def reading(path: StrPath) -> Iterator[None]:
    """Turn whatever a bad file raises, here or in a library, into one line that names the file."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Refused as error:
        raise ValueError(f"{path}: {one_line(error)}") from None
    except MemoryError:
        raise ValueError(f"{path}: it does not fit in the free memory; split it into smaller files") from None
    except (PermissionError, BlockingIOError) as error:  # How Windows and network disks report a lock.
        raise ValueError(f"{path}: {IN_USE}") from error
    except DAMAGE as error:
        raise ValueError(f"{path}: the file is {damaged(error)}; copy or save it again") from error


def damaged(error: Exception) -> str:
    return f"truncated or corrupt ({one_line(str(error)[:120])})"


def check_finite(name: str, values: NDArray[Any]) -> None:
    if not np.isfinite(values).all():
        raise Refused(f"{name!r} holds NaN or infinite values; repair them and save the file again")


def check_size(what: str, size: int, max_gb: float) -> None:
    if size > max_gb * 1e9:
        raise Refused(
            f"{what} takes {min(size, 10**300) / 1e9:.3g} GB, over the limit of {max_gb:g} GB; "
            "split the file or raise the limit with --max-gb"
        )
