"""Tensors saved by `torch.save`, read with PyTorch's `weights_only` loader and mapped from the disk."""

import functools
import re
import warnings
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from .errors import Corrupt, Refused, check_size
from .variables import (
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
)

_OBJECT_BYTES = 250  # The most memory that one byte of a pickle builds, as an empty set.
_TYPES = {
    **{
        getattr(torch, f"{sign}int{bits}"): f"{sign}int{bits}"
        for sign in ("", "u")
        for bits in (8, 16, 32, 64)
    },
    **dict.fromkeys((torch.float16, torch.bfloat16, torch.float32), "float32"),
    **dict.fromkeys((torch.complex32, torch.complex64), "complex64"),
    **{torch.bool: "bool", torch.float64: "float64", torch.complex128: "complex128"},
}


class _Foreign:
    """Stands in for each class and function that the loader does not know, none of which is imported."""

    __slots__ = ()

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


def read_torch(archive: zipfile.ZipFile, path: str, max_gb: float) -> Variables:
    variables: Variables = {}
    fields = FieldBudget(max_gb)

    def collect(value: Any, name: str, depth: int) -> None:
        if not isinstance(value, Mapping) or depth == MAX_DEPTH:
            add_variable(variables, name, _variable(value))
        elif not fields.take(len(value)):
            add_variable(variables, name or "dict", TOO_MANY_FIELDS)
        else:
            for key, item in value.items():
                if isinstance(key, str | int):
                    collect(item, f"{name}{'.' * bool(name)}{key}"[:MAX_NAME], depth + 1)

    saved = _load(archive, path, max_gb)
    if isinstance(saved, tuple):
        saved = {f"item_{index}": item for index, item in enumerate(saved)}
    collect(saved if isinstance(saved, Mapping) else {"tensor": saved}, "", 0)
    return variables


def _load(archive: zipfile.ZipFile, path: str, max_gb: float) -> Any:
    for member in archive.infolist():
        if member.filename.endswith("/constants.pkl"):
            raise Refused("it is a TorchScript program; save a dict of tensors with torch.save")
        if member.compress_type != zipfile.ZIP_STORED:
            raise Refused("it is a PyTorch file that was packed again; use the one that torch.save wrote")
        if member.filename.endswith("/data.pkl"):
            check_size("its index", max(member.file_size, member.compress_size) * _OBJECT_BYTES, max_gb)
            archive.read(member)  # PyTorch does not verify the checksum.
    try:
        with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants():
            warnings.simplefilter("ignore")
            names = torch.serialization.get_unsafe_globals_in_checkpoint(path)
            with torch.serialization.safe_globals([(_Foreign, name) for name in names]):
                return torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except Exception as error:  # The unpickler raises whatever the damage happens to cause.
        if foreign := re.search(r"GLOBAL ([\w.]{1,100})", str(error)):
            raise Refused(
                f"it is a PyTorch file that holds {foreign[1]}, which is never unpickled; "
                "save only tensors, numbers and strings, in a dict"
            ) from None
        if _Foreign.__name__ in str(error):
            raise Refused(
                "it holds an object that is never unpickled; save only tensors, in a dict"
            ) from None
        raise Corrupt("PyTorch cannot load it") from error


def _variable(value: Any) -> Variable:
    if isinstance(value, list | tuple):
        return Cell((len(value),), lambda: map(_variable, value))
    if isinstance(value, int | float | complex) and (number := np.array([value])).dtype.kind != "O":
        return Array((), number.dtype, lambda start, stop: number[start:stop], column_major=False)
    if isinstance(value, _Foreign):
        return Other("a NumPy array or other object, which is never unpickled", "save it as a tensor")
    if not isinstance(value, torch.Tensor):
        return Other("text" if isinstance(value, str) else "not a tensor", "save it as a tensor")
    if value.dtype not in _TYPES or value.is_meta or value.is_nested:
        return Other("a tensor without plain values", "save it as a dense floating-point tensor")
    tensor, dtype = value.detach(), _TYPES[value.dtype]
    dense = tensor.layout == torch.strided
    values = functools.cache(lambda: (tensor if dense else tensor.to_dense()).reshape(-1))

    def flat(start: int, stop: int) -> NDArray[Any]:
        return values()[start:stop].to(getattr(torch, dtype)).numpy(force=True)

    return Array(tuple(tensor.shape), np.dtype(dtype), flat, False, dense and tensor.is_contiguous())
