"""Pilots held as a matrix."""

from typing import Any

import torch
from torch import Tensor

from .._inputs import as_complex, can_read
from ._matmul import dense_products
from .base import Pilots, Products


class DensePilots(Pilots):
    """Any (L, N) matrix. `SIAMP` wraps a tensor in this by itself.

    Args:
        pilots: complex or real (L, N), one column a device.
        normalize: iterate with unit-norm columns. It does not change the operator.
    """

    planes: Tensor

    def __init__(self, pilots: Any, normalize: bool = True) -> None:
        matrix = as_complex("pilots", pilots).detach()
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(f"pilots must have shape (L, N), one column a device, got {tuple(matrix.shape)}")
        planes = torch.stack([matrix.real, matrix.imag])
        norms = planes.double().square().sum((0, 1)).sqrt().to(planes.dtype)
        if can_read(norms) and not norms.all():
            raise ValueError(f"pilots column {int(norms.argmin())} is all zero; remove that device")
        if not normalize:
            norms = torch.ones_like(norms)
        super().__init__(matrix.shape[0], norms)
        self.register_buffer("planes", (planes / norms).contiguous())

    def matrix(self) -> Tensor:
        return torch.complex(*(self.planes * self.norms))

    def _products(self, rows: int, *, reused: bool = True, correction: Tensor | None = None) -> Products:
        matched = self.planes if correction is None else self.planes + correction
        return dense_products(self.planes, matched, rows, reused)
