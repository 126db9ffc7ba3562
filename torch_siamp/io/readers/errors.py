"""How a bad file is reported: one line with the file, the cause and the fix."""

import contextlib
import csv
import struct
import zipfile
import zlib
from collections.abc import Iterator

import numpy as np

from torch_siamp.io.atomic import StrPath
from torch_siamp.io.console import one_line


class Refused(ValueError):
    """A cause and its fix, worded for the user. `reading` adds the name of the file."""


class Corrupt(ValueError):
    """The bytes break the rules of their format."""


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
    except (
        *(ValueError, OSError, EOFError, LookupError, TypeError, OverflowError, RuntimeError),
        *(csv.Error, struct.error, zipfile.BadZipFile, zlib.error),
    ) as error:
        detail = one_line(error)[:120]
        raise ValueError(
            f"{path}: the file is truncated or corrupt ({detail}); copy or save it again"
        ) from error


def check_size(what: str, size: int, max_gb: float) -> None:
    if size > max_gb * 1e9:
        raise Refused(
            f"{what} takes {min(size, 10**300) / 1e9:.3g} GB, over the limit of {max_gb:g} GB; "
            "split the file or raise the limit with --max-gb"
        )
