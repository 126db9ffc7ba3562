"""How much of the last iterate a layer keeps."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._inputs import is_transformed
from ..planes import block_norm, inner
from .iterate import Block, Planes

# Adaptive damping: its range, and how far one layer may move it.
_LEAST, _MOST, _RATE = 0.03, 0.8, 0.2
_CACHED = 2**15


@dataclass(frozen=True)
class Damping:
    """The authors' `fixed` damping of X, or else one of X and R that each block adapts.

    `offset` is learned. It is added to artanh(d), so d stays in (−1, 1), where d < 0 over-relaxes.
    """

    fixed: float | None

    @classmethod
    def of(cls, damping: float | str) -> "Damping":
        if damping != "adaptive" and not (isinstance(damping, Real) and 0 <= float(damping) < 1):
            raise ValueError(f'damping must be "adaptive" or a number d with 0 ≤ d < 1, got {damping!r}')
        return cls(None if damping == "adaptive" else float(damping))

    def before_residual(self, estimate: Tensor, last: Planes, offset: Tensor | None) -> Tensor:
        if self.fixed is None or last.move is None:
            return estimate
        return _damped(estimate, last.message, _shifted(estimate.new_full((), self.fixed), offset))

    def after_residual(
        self,
        block: Block,
        last: Planes,
        message: Tensor,
        residual: Tensor,
        offset: Tensor | None,
        **rest: Any,
    ) -> Planes:
        """`last` with the new X and R, damped, the step to them on record, and the `rest` of its fields."""
        move, damping = residual - last.residual, last.damping
        size = block_norm(move)
        if self.fixed is None and (damping is None or last.move is None):
            damping = torch.full_like(last.noise_variance, _LEAST)
        elif self.fixed is None:
            assert damping is not None and last.move is not None and last.move_size is not None
            # A residual that turns back on itself is oscillating: damp it more, by the steps' cosine.
            sizes = torch.addcmul(block.floor, size, last.move_size)
            damping = torch.addcdiv(damping, inner(move, last.move), sizes, value=-_RATE).clamp(_LEAST, _MOST)
            weight = _shifted(damping, offset)
            message, residual = _damped(message, last.message, weight), residual.lerp(last.residual, weight)
        return last._replace(
            message=message, residual=residual, move=move, move_size=size, damping=damping, **rest
        )


def _shifted(damping: Tensor, offset: Tensor | None) -> Tensor:
    if offset is None:
        return damping
    shift = offset.tanh()
    return (damping + shift) / (1 + damping * shift)


def _damped(new: Tensor, old: Tensor, weight: Tensor) -> Tensor:
    """(1 − weight)·new + weight·old. It overwrites a large `new` if it can, which spares the cache."""
    if new.numel() < _CACHED or new.requires_grad or weight.requires_grad or is_transformed():
        return new.lerp(old, weight)
    return new.lerp_(old, weight)
