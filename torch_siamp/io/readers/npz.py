"""NumPy's .npz, read in parts and never unpickled."""

import io
import math
import tokenize
import warnings
import zipfile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torch_siamp.io.readers.errors import Corrupt, Refused
from torch_siamp.io.readers.stream import MAX_DEFLATE_RATIO, Stream
from torch_siamp.io.readers.variables import Array, Other, Variable, Variables, add_variable

_HEADER_BYTES = 1 << 16
_HEADER_READERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}


def read_npz(archive: zipfile.ZipFile, file_size: int) -> Variables:
    variables: Variables = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX/"):
            add_variable(variables, member.filename.removesuffix(".npy"), _member(archive, member, file_size))
    return variables


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, file_size: int) -> Variable:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
        raise Refused("it is encrypted, or packed in a way that NumPy does not use; save it with numpy.savez")
    if member.compress_size > file_size or member.file_size > member.compress_size * MAX_DEFLATE_RATIO:
        raise Corrupt(f"{member.filename!r} claims more data than the file holds")
    with archive.open(member) as file:
        header = io.BytesIO(file.read(_HEADER_BYTES))
    version = np.lib.format.read_magic(header)
    if version == (3, 0):  # Written only for field names outside Latin-1.
        return Other("a structured array")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            shape, column_major, dtype = _HEADER_READERS[version](header)
    except (SyntaxError, tokenize.TokenError, ValueError, KeyError):
        raise Corrupt(f"the header of {member.filename!r} is unreadable") from None
    if dtype.hasobject:
        return Other(
            "a pickled Python object (a dict, a ragged list or a sparse matrix), which is never opened"
        )
    if dtype.kind not in "biufc":
        return Other("text" if dtype.kind in "SU" else "a structured or date array")
    offset, size = header.tell(), math.prod(shape)
    if min(shape, default=0) < 0 or offset + size * dtype.itemsize != member.file_size:
        raise Corrupt(f"the size of {member.filename!r} does not match its header")
    stream = Stream(lambda: archive.open(member), member.file_size)

    def flat(start: int, stop: int) -> NDArray[Any]:
        data = stream.read(offset + start * dtype.itemsize, (stop - start) * dtype.itemsize)
        if stop == size:
            stream.verify()
        return np.frombuffer(data, dtype)

    return Array(shape, dtype, flat, column_major)
