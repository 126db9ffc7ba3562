"""NumPy's .npz, read in parts and never unpickled."""

import io
import math
import struct
import tokenize
import warnings
import zipfile
import zlib
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .errors import DAMAGE, Corrupt
from .stream import MAX_DEFLATE_RATIO, Stream
from .variables import (
    Array,
    Other,
    Variable,
    Variables,
    add_variable,
    combine,
    unreadable,
)

_HEADER_BYTES = 1 << 16
_HEADER_READERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}


class _Uncompressed:
    """Reads at any offset of a member. The checksum is verified if all of it is read in order."""

    def __init__(self, file: IO[bytes], member: zipfile.ZipInfo, header: bytes) -> None:
        file.seek(member.header_offset + 26)  # The lengths of the name and of the extra field.
        self._start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        self._file, self._member = file, member
        self._summed, self._sum = len(header), zlib.crc32(header)

    def read(self, offset: int, size: int) -> bytes:
        self._file.seek(self._start + offset)
        data = self._file.read(size)
        if len(data) < size:
            raise Corrupt("the data end early")
        if offset <= self._summed < offset + size:
            self._sum = zlib.crc32(memoryview(data)[self._summed - offset :], self._sum)
            self._summed = offset + size
        return data

    def verify(self) -> None:
        if self._summed == self._member.file_size and self._sum != self._member.CRC:
            raise Corrupt(f"the checksum of {self._member.filename!r} is wrong")


def read_npz(archive: zipfile.ZipFile, file: IO[bytes], file_size: int) -> Variables:
    variables: Variables = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX/"):
            try:
                variable = _member(archive, member, file, file_size)
            except DAMAGE as error:
                variable = unreadable(error)
            add_variable(variables, member.filename.removesuffix(".npy"), variable)
    return variables


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, file: IO[bytes], file_size: int) -> Variable:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
        return Other("encrypted, or packed in a way that NumPy does not use", "save it with numpy.savez")
    if member.compress_size > file_size or member.file_size > member.compress_size * MAX_DEFLATE_RATIO:
        raise Corrupt(f"{member.filename!r} claims more data than the file holds")
    with archive.open(member) as content:
        header = io.BytesIO(content.read(_HEADER_BYTES))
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
    paired = dtype.names == ("real", "imag") and dtype[0] == dtype[1] and dtype[0].kind in "iuf"
    if dtype.kind not in "biufc" and not paired:
        return Other("text" if dtype.kind in "SU" else "a structured or date array")
    offset, size = header.tell(), math.prod(shape)
    if min(shape, default=0) < 0 or offset + size * dtype.itemsize != member.file_size:
        raise Corrupt(f"the size of {member.filename!r} does not match its header")
    stream = (
        _Uncompressed(file, member, header.getvalue()[:offset])
        if member.compress_type == zipfile.ZIP_STORED
        else Stream(lambda: archive.open(member), member.file_size)
    )
    number = np.result_type(dtype[0], np.complex64) if paired else dtype

    def flat(start: int, stop: int) -> NDArray[Any]:
        data = stream.read(offset + start * dtype.itemsize, (stop - start) * dtype.itemsize)
        if stop == size:
            stream.verify()
        values = np.frombuffer(data, dtype)
        return combine(values["real"], values["imag"], number) if paired else values

    return Array(shape, number, flat, column_major)
