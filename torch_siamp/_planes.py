"""The layout inside the network: complex arrays as two real planes.

A batch of complex (K, M) matrices is a real (2, B, M, K) tensor: a plane is then a stack of rows for one
matrix product, and the compiler can fuse everything between products. Values per device are (B, 1, N) and
values per block (B, 1, 1), so all broadcast against the planes, and the batch is always axis -3.
"""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def to_planes(matrices: Tensor) -> Tensor:
    """Complex (..., K, M) to real (2, ..., M, K)."""
    return torch.view_as_real(matrices.resolve_conj()).movedim(-1, 0).mT.contiguous()


def to_complex(planes: Tensor) -> Tensor:
    """Real (2, ..., M, K) to complex (..., K, M)."""
    return torch.view_as_complex(torch.stack(planes.mT.unbind(), dim=-1))


def row_energy(planes: Tensor) -> Tensor:
    """‖u‖² of each device, (B, 1, N)."""
    real, imag = planes.unbind()
    energy = (real * real).addcmul_(imag, imag)
    return energy if energy.shape[-2] == 1 else energy.sum(-2, keepdim=True)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The sum of Re(conj(a)·b) over each block, (B, 1, 1)."""
    return (a * b).sum((0, 2, 3), keepdim=True)[0]


def mean_power(planes: Tensor, floor: Tensor) -> Tensor:
    """The mean of |·|² over each block, plus `floor`: (B, 1, 1)."""
    return torch.add(floor, inner(planes, planes), alpha=1 / (planes.shape[2] * planes.shape[3]))


def map_tensors(function: Callable[..., Tensor], *records: Record) -> Record:
    """Apply `function` across the matching tensor fields of dataclasses; other fields follow the first."""
    first: Any = records[0]
    values = {}
    for field in fields(first):
        column = [getattr(record, field.name) for record in records]
        values[field.name] = function(*column) if isinstance(column[0], Tensor) else column[0]
    return type(first)(**values)


def take(record: Record, index: Tensor) -> Record:
    """The blocks of a record that `index` lists."""
    return map_tensors(lambda tensor: tensor.index_select(-3, index), record)


def put(record: Record, index: Tensor, part: Record) -> Record:
    """A copy of `record` with the blocks at `index` replaced by `part`."""
    return map_tensors(lambda whole, new: whole.index_copy(-3, index, new), record, part)


def choose(where: Tensor, chosen: Record, otherwise: Record) -> Record:
    """`torch.where` on every field, with one flag (B, 1, 1) for each block."""
    return map_tensors(lambda first, second: torch.where(where, first, second), chosen, otherwise)
