"""The pilot matrix S as a linear operator."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from .._inputs import refuse_half
from .._planes import to_complex, to_planes


class Products(Protocol):
    """The two products of a layer, on planes (2, B, M, ·)."""

    def project(self, channels: Tensor) -> Tensor:
        """S·X."""

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        """X + Sᴴ·R."""


class RealModule(nn.Module):
    """A module that keeps complex values as real tensors, so that no conversion drops half of them."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        dtype = fn(torch.empty(0, dtype=torch.float32, device=next(self.buffers()).device)).dtype
        refuse_half(type(self).__name__, dtype)

        def keep_real(tensor: Tensor) -> Tensor:
            converted = fn(tensor)
            return converted.real.contiguous() if converted.is_complex() else converted

        return super()._apply(keep_real, recurse)


class Pilots(RealModule):
    """S, of shape (L, N). Call it for S·X, and `adjoint` for Sᴴ·R.

    It is held as S = A·diag(`norms`). The network iterates with A, and divides its results by `norms`.
    """

    norms: Tensor

    def __init__(self, length: int, norms: Tensor) -> None:
        super().__init__()
        self.shape = (length, norms.shape[0])
        self.register_buffer("norms", norms)

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex128 if self.norms.dtype == torch.float64 else torch.complex64

    @property
    def device(self) -> torch.device:
        return self.norms.device

    def forward(self, channels: Tensor) -> Tensor:
        """(..., N, M) to (..., L, M)."""
        planes = self._fold("channels", channels, self.shape[1]) * self.norms
        projected = self._products(planes.shape[1] * planes.shape[2], reused=False).project(planes)
        return to_complex(projected).reshape(*channels.shape[:-2], self.shape[0], -1)

    def adjoint(self, residual: Tensor) -> Tensor:
        """(..., L, M) to (..., N, M)."""
        planes = self._fold("residual", residual, self.shape[0])
        zeros = planes.new_zeros(*planes.shape[:-1], self.shape[1])
        matched = self._products(planes.shape[1] * planes.shape[2], reused=False).match(planes, zeros)
        return to_complex(matched * self.norms).reshape(*residual.shape[:-2], self.shape[1], -1)

    def matrix(self) -> Tensor:
        """S as a complex (L, N) tensor."""
        raise NotImplementedError

    def _products(self, rows: int, *, reused: bool = True, correction: Tensor | None = None) -> Products:
        """Products with A, set up for `rows` = B·M. `correction` (2, L, N) is added to the matched filter."""
        raise NotImplementedError

    def _fold(self, name: str, matrices: Tensor, rows: int) -> Tensor:
        if matrices.ndim < 2 or matrices.shape[-2] != rows:
            raise ValueError(f"{name} must have shape (..., {rows}, M), got {tuple(matrices.shape)}")
        return to_planes(matrices.to(self.dtype).reshape(-1, *matrices.shape[-2:]))

    def extra_repr(self) -> str:
        return f"length={self.shape[0]}, devices={self.shape[1]}"
