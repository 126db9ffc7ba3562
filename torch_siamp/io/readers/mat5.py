"""MATLAB's -v6 and -v7 files (the level 5 format).

`scipy.io.loadmat` reads whole variables, allocates what a header asks for, and can crash the process on a
damaged file. This reader checks each length against the element around it, and reads arrays in parts.
"""

import functools
import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .errors import DAMAGE, Corrupt, check_size
from .stream import MAX_DEFLATE_RATIO, Stream
from .variables import (
    EMPTY,
    MAX_DEPTH,
    MAX_NAME,
    TOO_MANY_FIELDS,
    Array,
    Cell,
    FieldBudget,
    Other,
    Variable,
    Variables,
    add_variable,
    columns_of,
    combine,
    densify,
    loaded_whole,
    unreadable,
)

HEADER_BYTES = 128
# Codes of data elements, of array classes and of array flags, from MathWorks' "MAT-File Format".
DATA_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
MATRIX, COMPRESSED, UTF16 = 14, 15, 17
CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
CELL, STRUCT, CHAR, SPARSE, OPAQUE = 1, 2, 4, 5, 17
LOGICAL, COMPLEX = 0x200, 0x800

_MAX_LABEL_BYTES = 1 << 22  # For the field names of a struct.


class _Element(NamedTuple):
    kind: int
    offset: int
    size: int


class _Inflater:
    """The decompressed bytes of one element of the file."""

    def __init__(self, file: IO[bytes], element: _Element) -> None:
        self._file, self._position, self._end = file, element.offset, element.offset + element.size
        self._zlib = zlib.decompressobj()

    def read(self, size: int, /) -> bytes:
        while not self._zlib.eof:
            packed = self._zlib.unconsumed_tail
            if not packed:
                self._file.seek(self._position)
                packed = self._file.read(min(1 << 14, self._end - self._position))
                self._position += len(packed)
            if data := self._zlib.decompress(packed, size):
                return data
            if not packed:
                break
        return b""


class _Parser:
    """Finds variables in the file itself or, given `stream`, in one compressed element."""

    def __init__(
        self, file: IO[bytes], endian: str, max_gb: float, fields: FieldBudget, stream: Stream | None = None
    ) -> None:
        self._file, self._endian, self._max_gb = file, endian, max_gb
        self._fields, self._stream = fields, stream

    def _read(self, offset: int, size: int) -> bytes:
        if self._stream:
            return self._stream.read(offset, size)
        self._file.seek(offset)
        data = self._file.read(size)
        if len(data) < size:
            raise Corrupt("the data end early")
        return data

    def _verify(self) -> None:
        if self._stream:
            self._stream.verify()

    def elements(self, offset: int, end: int) -> Iterator[_Element]:
        while offset < end:
            (kind,) = struct.unpack(self._endian + "I", self._read(offset, 4))
            if kind >> 16:  # Up to four bytes are kept inside the tag.
                element, offset = _Element(kind & 0xFFFF, offset + 4, kind >> 16), offset + 8
            else:
                (size,) = struct.unpack(self._endian + "I", self._read(offset + 4, 4))
                element = _Element(kind, offset + 8, size)
                offset += 8 + size + (0 if kind == COMPRESSED else -size % 8)
            if element.offset + element.size > min(offset, end):
                raise Corrupt("the data end early")
            yield element

    def _label(self, element: _Element) -> bytes:
        if element.size > _MAX_LABEL_BYTES:
            raise Corrupt("a variable's header is too long")
        return self._read(element.offset, element.size)

    def _integers(self, element: _Element) -> list[int]:
        data = self._read(element.offset, min(element.size, 256))
        return [int(value) for value in np.frombuffer(data, self._endian + "u4")]

    def _stored_type(self, element: _Element) -> np.dtype[Any]:
        if element.kind not in DATA_TYPES:
            raise Corrupt("an array has an unknown type")
        return np.dtype(self._endian + DATA_TYPES[element.kind])

    def _numbers(self, element: _Element, start: int, stop: int) -> NDArray[Any]:
        dtype = self._stored_type(element)
        if stop * dtype.itemsize > element.size:
            raise Corrupt("an array is shorter than its header says")
        data = self._read(element.offset + start * dtype.itemsize, (stop - start) * dtype.itemsize)
        return np.frombuffer(data, dtype)

    def collect(
        self, matrix: _Element, into: Variables, name: str = "", depth: int = 0, last: bool = True
    ) -> None:
        """Add the variable in `matrix`, or the fields of the struct there, to `into`.

        The checksum at the end of a compressed element is verified once a `last` variable has been read.
        """
        if matrix.kind != MATRIX:
            raise Corrupt("a variable has an unknown type")
        if matrix.size == 0:
            return add_variable(into, name, EMPTY)
        parts = self.elements(matrix.offset, matrix.offset + matrix.size)
        flags = self._integers(_take(parts))[0]
        shape = () if flags & 0xFF == OPAQUE else tuple(self._integers(_take(parts)))
        label = _take(parts)
        name = name or _text(self._read(label.offset, min(label.size, MAX_NAME)))
        kind = flags & 0xFF
        variable: Variable | None
        try:
            if kind in CLASSES:
                real = _take(parts)
                # Octave gives a logical sparse matrix the class of a full one. Its row numbers tell it apart.
                if flags & LOGICAL and DATA_TYPES.get(real.kind) == "i4" and len(shape) == 2:
                    variable = self._sparse(matrix, shape, flags, last)
                else:
                    variable = self._dense(real, parts, shape, flags, last)
            elif kind == SPARSE:
                variable = self._sparse(matrix, shape, flags, last)
            elif kind == CELL:
                variable = Cell(shape, functools.partial(self._items, matrix, name, depth, 3, 1))
            elif kind == STRUCT and depth < MAX_DEPTH:
                variable = self._struct(matrix, parts, shape, into, name, depth)
            else:
                variable = Other(
                    "text" if kind == CHAR else "an object, such as a table, a string or a gpuArray"
                )
        except DAMAGE as error:
            variable = unreadable(error)
        return add_variable(into, name, variable) if variable else None

    def _struct(
        self,
        matrix: _Element,
        parts: Iterator[_Element],
        shape: tuple[int, ...],
        into: Variables,
        name: str,
        depth: int,
    ) -> Other | None:
        """Add the fields to `into`, or return what stands for the struct."""
        width, names = self._integers(_take(parts))[0] or 1, _take(parts)
        count = -(-names.size // width)
        if not self._fields.take(count):
            return TOO_MANY_FIELDS
        labels = self._label(names)
        for index in range(count):
            field = f"{name}.{_text(labels[index * width : (index + 1) * width])}"[:MAX_NAME]
            if math.prod(shape) == 1:
                self.collect(_take(parts), into, field, depth + 1)
            else:
                items = functools.partial(self._items, matrix, field, depth, 5 + index, count)
                add_variable(into, field, Cell(shape, items))
        return None

    def _items(self, matrix: _Element, name: str, depth: int, first: int, step: int) -> Iterator[Variable]:
        check_size(repr(name), matrix.size, self._max_gb)
        parts = self.elements(matrix.offset, matrix.offset + matrix.size)
        for element in itertools.islice(parts, first, None, step):
            found: Variables = {}
            self.collect(element, found, "item", depth + 1, last=False)
            yield found.get("item", Other("a struct"))
        self._verify()

    def _dense(
        self, real: _Element, parts: Iterator[_Element], shape: tuple[int, ...], flags: int, last: bool
    ) -> Array:
        size, dtype = math.prod(shape), np.dtype(CLASSES[flags & 0xFF])
        if flags & COMPLEX:
            dtype = np.dtype("c8" if dtype == "f4" else "c16")
        if real.size != size * self._stored_type(real).itemsize:
            raise Corrupt("the size of an array does not match its header")
        # Finding the imaginary half means decompressing the real one, so it waits until it is needed.
        imaginary = functools.cache(lambda: _take(parts))

        def flat(start: int, stop: int) -> NDArray[Any]:
            values = self._numbers(real, start, stop)
            if flags & COMPLEX:
                values = combine(values, self._numbers(imaginary(), start, stop), dtype)
            if last and stop == size:
                self._verify()
            return values.astype(dtype, copy=False)

        return Array(shape, dtype, flat)

    def _sparse(self, matrix: _Element, shape: tuple[int, ...], flags: int, last: bool) -> Array:
        if len(shape) != 2:
            raise Corrupt("a sparse array is not a matrix")

        def load() -> NDArray[Any]:
            parts = itertools.islice(self.elements(matrix.offset, matrix.offset + matrix.size), 3, None)
            row_element = _take(parts)
            starts = self._numbers(_take(parts), 0, shape[1] + 1)
            count = int(starts[-1])
            if not 0 <= count <= math.prod(shape):
                raise Corrupt("a sparse matrix has too many entries")
            rows = self._numbers(row_element, 0, count)
            # MATLAB mislabels the type of logical values, which are all true anyway.
            values = np.ones(count) if flags & LOGICAL else self._numbers(_take(parts), 0, count)
            if flags & COMPLEX:
                values = combine(values, self._numbers(_take(parts), 0, count), "c16")
            if last:
                self._verify()
            return densify(shape, rows, columns_of(starts, count), values)

        return loaded_whole(shape, "c16" if flags & COMPLEX else "f8", load)


def _take(parts: Iterator[_Element]) -> _Element:
    for element in parts:
        return element
    raise Corrupt("a variable is incomplete")


def _text(label: bytes) -> str:
    return label.partition(b"\0")[0].decode("latin-1")


def read_mat5(file: IO[bytes], file_size: int, max_gb: float) -> Variables:
    file.seek(HEADER_BYTES - 2)
    endian = "<" if file.read(2) == b"IM" else ">"
    variables: Variables = {}
    fields = FieldBudget(max_gb)
    plain = _Parser(file, endian, max_gb, fields)
    for element in plain.elements(HEADER_BYTES, file_size):
        if element.kind != COMPRESSED:
            plain.collect(element, variables)
            continue
        start = functools.partial(_Inflater, file, element)
        kind, size = struct.unpack(endian + "II", Stream(start, 8).read(0, 8))
        if size > element.size * MAX_DEFLATE_RATIO:
            raise Corrupt("a variable claims more data than the file holds")
        stream = Stream(start, 8 + size)
        _Parser(file, endian, max_gb, fields, stream).collect(_Element(kind, 8, size), variables)
        stream.rest()
    variables.pop("", None)  # MATLAB keeps the contents of objects in a nameless variable.
    return variables
