"""MATLAB's -v7.3 files, which are HDF5 with the axes of every array reversed."""

import contextlib
import math
import sys
from collections.abc import Iterator
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from .errors import DAMAGE, IN_USE, Corrupt, Refused, check_size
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

_NUMERIC = {"", "double", "single", "logical"} | {
    f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)
}


def read_mat73(file: IO[bytes], stack: contextlib.ExitStack, max_gb: float) -> Variables:
    """HDF5 reads through `file`, so it neither takes a lock nor minds one that is held elsewhere."""
    try:
        variables = _list(stack.enter_context(h5py.File(file, "r")), max_gb)
    except DAMAGE as error:
        if "open for write" in str(error) or _has_writer(file):
            raise Refused(IN_USE) from None
        raise
    if not variables and _has_writer(file):
        raise Refused(IN_USE)
    return variables


def _has_writer(file: IO[bytes]) -> bool:
    if sys.platform == "win32":  # There a lock makes the reads themselves fail.
        return False
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _list(file: h5py.File, max_gb: float) -> Variables:
    variables: Variables = {}
    fields, seen = FieldBudget(max_gb), set()

    def collect(group: h5py.Group, prefix: str, depth: int) -> None:
        seen.add(group.id)
        for key in group:
            # Links may lead to other files, and MATLAB writes none.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            name, variable = (prefix + key)[:MAX_NAME], None
            try:
                node = group[key]
                if not isinstance(node, h5py.Group) or _class_of(node) not in ("struct", ""):
                    variable = _variable(node, max_gb)
                elif not fields.take(len(node)):
                    variable = TOO_MANY_FIELDS
                elif depth < MAX_DEPTH and node.id not in seen:
                    collect(node, f"{name}.", depth + 1)
            except DAMAGE as error:
                variable = unreadable(error)
            if variable:
                add_variable(variables, name, variable)

    collect(file, "", 0)
    return variables


def _class_of(node: Any) -> str:
    value = node.attrs.get("MATLAB_class", "")
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _variable(node: Any, max_gb: float) -> Variable:
    kind = _class_of(node)
    if isinstance(node, h5py.Group) and "MATLAB_sparse" in node.attrs:
        return _sparse(node, max_gb)
    if "MATLAB_empty" in node.attrs:
        return EMPTY
    if isinstance(node, h5py.Dataset) and kind in ("cell", "") and h5py.check_ref_dtype(node.dtype):

        def items() -> Iterator[Variable]:
            check_size("one chunk of a cell", math.prod(node.chunks or ()) * node.dtype.itemsize, max_gb)
            file = node.file
            return (_variable(file[reference], max_gb) for reference in node[...].ravel())

        return Cell(node.shape[::-1], items) if _is_local(node) else Other("stored in another file")
    if kind not in _NUMERIC:
        return Other("text" if kind == "char" else f"a MATLAB {kind[:40]}")
    return _dense(node, max_gb)


def _is_local(dataset: h5py.Dataset) -> bool:
    return not (dataset.external or dataset.is_virtual)


def _is_standard(stored: Any) -> bool:
    """Whether an HDF5 type is an ordinary number. The library can crash when it converts a damaged one."""
    if stored.get_class() == h5py.h5t.COMPOUND:
        half = stored.get_size() / 2
        members = [stored.get_member_type(index) for index in range(stored.get_nmembers())]
        offsets = [stored.get_member_offset(index) for index in range(len(members))]
        return offsets == [0, half] and all(_is_standard(m) and m.get_size() == half for m in members)
    return stored.dtype.kind in "biuf" and bool(stored == h5py.h5t.py_create(stored.dtype, logical=True))


def _dense(node: Any, max_gb: float) -> Array | Other:
    if not isinstance(node, h5py.Dataset) or node.shape is None or not _is_standard(node.id.get_type()):
        return Other("not numeric")
    if not _is_local(node):
        return Other("stored in another file")
    stored, dtype = node.shape, node.dtype
    paired = dtype.names is not None
    if paired:
        if dtype.names != ("real", "imag"):
            return Other("not numeric")
        dtype = np.dtype("c8" if dtype["real"].str[1:] == "f4" else "c16")
    if node.chunks is None and node.id.get_storage_size() != math.prod(stored) * node.dtype.itemsize:
        raise Corrupt("the size of an array does not match its header")
    skipped = next((axis for axis, length in enumerate(stored) if length != 1), len(stored))
    row = math.prod(stored[skipped + 1 :])

    def flat(start: int, stop: int) -> NDArray[Any]:
        check_size("one chunk of an array", math.prod(node.chunks or ()) * dtype.itemsize, max_gb)
        first = start // row
        rows = (0,) * skipped + (slice(first, -(-stop // row)),)
        values = np.ravel(node[rows[: len(stored)]])[start - first * row : stop - first * row]
        return combine(values["real"], values["imag"], dtype) if paired else values

    return Array(stored[::-1], dtype, flat)


def _sparse(group: h5py.Group, max_gb: float) -> Array:
    def part(key: str) -> Array:
        array = (
            _dense(group[key], max_gb) if isinstance(group.get(key, getlink=True), h5py.HardLink) else None
        )
        if not isinstance(array, Array):
            raise Corrupt("a sparse matrix is incomplete")
        return array

    starts = part("jc")
    shape = (int(group.attrs["MATLAB_sparse"]), starts.size - 1)
    if min(shape) < 0:
        raise Corrupt("a sparse matrix has a negative size")
    if "data" not in group:
        return loaded_whole(shape, "f8", lambda: np.zeros(shape))
    rows, values = part("ir"), part("data")

    def load() -> NDArray[Any]:
        offsets = starts.flat(0, starts.size)
        count = int(offsets[-1])
        if not 0 <= count <= min(math.prod(shape), rows.size, values.size):
            raise Corrupt("a sparse matrix has too many entries")
        return densify(shape, rows.flat(0, count), columns_of(offsets, count), values.flat(0, count))

    return loaded_whole(shape, values.dtype, load)
