"""Write results block by block, to .npz or .mat, in bounded memory."""

import contextlib
import math
import re
import shutil
import struct
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .atomic import StrPath, atomic_write, check_output, write_error
from .readers import mat5
from .readers.stream import CHUNK_BYTES

FORMAT_VERSION = 2
MAX_MAT_BYTES = 2**31 - 1024  # For one variable, less its header.

_MAT_HEADER = b"MATLAB 5.0 MAT-file, written by torch-siamp".ljust(116) + bytes(8) + b"\x00\x01IM"
_MAT_TYPES = {name: code for code, name in mat5.DATA_TYPES.items()}
_MAT_CLASSES = {name: code for code, name in mat5.CLASSES.items()}


@dataclass
class _Spool:
    """One output variable. Its bytes wait in nameless files: two if .mat splits real from imaginary."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    per_block: bool
    trials: int = 1
    parts: list[IO[bytes]] = field(default_factory=list)
    pieces: int = 0  # Blocks, or for a constant the trials, stored so far.

    @property
    def size(self) -> int:
        return self.trials * math.prod(self.shape) * self.dtype.itemsize


class ArrayWriter:
    """Collects arrays and, when its `with` block ends without an exception, writes them atomically.

    In a .mat file the block axis comes last, and vectors are columns.

    Args:
        path: A name ending in .npz or .mat.
        num_blocks: J, the number of blocks that each appended array will have in the end.
        num_trials: Above 1, every array gains an axis of trials, first in .npz and last in .mat. Each trial
            then gives its constants once, and appends its J blocks.

    Example:
        >>> with ArrayWriter("out.mat", num_blocks=4) as writer:  # doctest: +SKIP
        ...     writer.constant(path_gain=np.ones(60))
        ...     for _ in range(2):
        ...         writer.append(score=np.zeros((2, 60)))
    """

    def __init__(self, path: StrPath, num_blocks: int, num_trials: int = 1) -> None:
        check_output(path, suffixes=(".npz", ".mat"))
        self._path, self._num_blocks, self._num_trials = Path(path), int(num_blocks), int(num_trials)
        self._matlab = self._path.suffix.lower() == ".mat"
        self._folder = self._path.resolve().parent
        self._spools: dict[str, _Spool] = {}

    def __enter__(self) -> "ArrayWriter":
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            if kind is None:
                self._finish()
        finally:
            for spool in self._spools.values():
                for part in spool.parts:
                    with contextlib.suppress(OSError):  # Closing flushes, which fails on a full disk.
                        part.close()

    def append(self, **arrays: ArrayLike) -> None:
        """Add the next blocks of each array. The block axis is first."""
        chunks = {name: self._checked(name, value) for name, value in arrays.items()}
        for name, chunk in chunks.items():
            if chunk.ndim == 0 or chunk.dtype.kind == "U":
                raise ValueError(f"{self._path}: {name!r} must be numbers with a block axis; use constant()")
            if name not in self._spools:
                shape = (self._num_blocks, *chunk.shape[1:])
                self._declare(name, _Spool(shape, chunk.dtype, per_block=True, trials=self._num_trials))
        for name, chunk in chunks.items():
            spool = self._spools[name]
            if not spool.per_block or (chunk.shape[1:], chunk.dtype) != (spool.shape[1:], spool.dtype):
                raise ValueError(f"{self._path}: {name!r} changed its shape or type between calls")
            spool.pieces += len(chunk)
            if spool.pieces > self._num_blocks * self._num_trials:
                raise ValueError(
                    f"{self._path}: {name!r} has more than the {self._num_blocks} blocks announced"
                )
            self._store(spool, np.moveaxis(chunk, 0, -1) if self._matlab else chunk)

    def constant(self, **arrays: ArrayLike) -> None:
        """Add arrays, scalars or strings that have no block axis."""
        for name, value in arrays.items():
            self._constant(name, self._checked(name, value), self._num_trials)

    def _constant(self, name: str, array: NDArray[Any], trials: int) -> None:
        if trials > 1 and array.dtype.kind == "U":
            raise ValueError(f"{self._path}: {name!r} must be numbers, to be stored for each trial")
        if name not in self._spools:
            self._declare(name, _Spool(array.shape, array.dtype, per_block=False, trials=trials))
        spool = self._spools[name]
        if spool.per_block or spool.pieces == trials:
            raise ValueError(f"{self._path}: {name!r} is stored twice")
        if (array.shape, array.dtype) != (spool.shape, spool.dtype):
            raise ValueError(f"{self._path}: {name!r} changed its shape or type between trials")
        spool.pieces += 1
        self._store(spool, array)

    def _checked(self, name: str, value: ArrayLike) -> NDArray[Any]:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
            raise ValueError(f"{self._path}: {name!r} is not a valid variable name")
        array = np.asarray(value)
        if array.dtype == np.float16:
            array = array.astype(np.float32)
        if array.dtype.str[1:] not in ("b1", "c8", "c16", *_MAT_TYPES) and (array.dtype.kind, array.ndim) != (
            "U",
            0,
        ):
            raise ValueError(f"{self._path}: {name!r} must be numbers or one string, got {array.dtype}")
        return array.astype(array.dtype.newbyteorder("<"), copy=False)

    def _declare(self, name: str, spool: _Spool) -> None:
        if self._matlab and spool.size > MAX_MAT_BYTES:
            raise ValueError(
                f"cannot write {self._path}: {name!r} will take {spool.size / 1e9:.3g} GB, and a .mat "
                "variable holds 2.1 GB; write to .npz, or split the recording"
            )
        self._spools[name] = spool

    def _encode(self, array: NDArray[Any]) -> Iterator[bytes]:
        if not self._matlab:
            yield array.tobytes()
        elif array.dtype.kind == "U":
            yield str(array).encode("utf-16-le", errors="replace")
        else:
            yield array.real.tobytes(order="F")
            if array.dtype.kind == "c":
                yield array.imag.tobytes(order="F")

    def _store(self, spool: _Spool, array: NDArray[Any]) -> None:
        try:
            for index, data in enumerate(self._encode(array)):
                if index == len(spool.parts):
                    # Beside the output, because the system's temporary folder may be kept in memory.
                    spool.parts.append(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
                spool.parts[index].write(data)
        except OSError as error:
            raise write_error(self._path, error) from error

    def _finish(self) -> None:
        for name, spool in self._spools.items():
            wanted, what = spool.trials * self._num_blocks, "blocks"
            if not spool.per_block:
                wanted, what = spool.trials, "trials"
            if spool.pieces != wanted:
                raise ValueError(f"{self._path}: {name!r} has {spool.pieces} of {wanted} {what}")
        self._constant("format_version", self._checked("format_version", FORMAT_VERSION), 1)
        with atomic_write(self._path) as temporary, open(temporary, "wb") as file:
            (_write_mat if self._matlab else _write_npz)(file, self._spools)


def _drain(part: IO[bytes], target: IO[bytes]) -> None:
    part.seek(0)
    shutil.copyfileobj(part, target, CHUNK_BYTES)
    part.close()  # Gives its disk space back before the next variable is copied.


def _write_npz(file: IO[bytes], spools: dict[str, _Spool]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for name, spool in spools.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {
                    "descr": spool.dtype.str,
                    "fortran_order": False,
                    "shape": (spool.trials,) * (spool.trials > 1) + tuple(map(int, spool.shape)),
                }
                np.lib.format.write_array_header_1_0(member, header)
                _drain(spool.parts[0], member)


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def _write_mat(file: IO[bytes], spools: dict[str, _Spool]) -> None:
    """Write the level 5 format without compression, which every MATLAB, Octave and SciPy reads."""
    file.write(_MAT_HEADER)
    for name, spool in spools.items():
        size = spool.parts[0].tell()
        shape = (*spool.shape[1:], spool.shape[0]) if spool.per_block else spool.shape
        shape += (spool.trials,) * (spool.trials > 1)
        if spool.dtype.kind == "U":
            flags, kind, shape = mat5.CHAR, mat5.UTF16, (min(size, 1), size // 2)
        else:
            number = {"b1": "u1", "c8": "f4", "c16": "f8"}.get(spool.dtype.str[1:], spool.dtype.str[1:])
            flags = _MAT_CLASSES[number] | {"b": mat5.LOGICAL, "c": mat5.COMPLEX}.get(spool.dtype.kind, 0)
            kind = _MAT_TYPES[number]
        header = (
            _element(_MAT_TYPES["u4"], struct.pack("<II", flags, 0))
            + _element(_MAT_TYPES["i4"], np.array(shape + (1,) * (2 - len(shape)), "<i4").tobytes())
            + _element(_MAT_TYPES["i1"], name.encode())
        )
        padding = bytes(-size % 8)
        total = len(header) + len(spool.parts) * (8 + size + len(padding))
        file.write(struct.pack("<II", mat5.MATRIX, total) + header)
        for part in spool.parts:
            file.write(struct.pack("<II", kind, size))
            _drain(part, file)
            file.write(padding)
