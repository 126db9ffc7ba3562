"""Complex products with a dense pilot matrix, from real ones, by whichever route is fastest."""

import torch
from torch import Tensor

from .base import Products

# Below this many rows, reading the matrix costs more than the arithmetic, so a third plane would not pay.
_THREE_PRODUCT_ROWS = 16
_HAS_ONEDNN = torch.backends.mkldnn.is_available() and all(
    hasattr(torch.ops.mkldnn, name) for name in ("_linear_pointwise", "_reorder_linear_weight")
)


def dense_products(planes: Tensor, matched: Tensor, rows: int, reused: bool) -> Products:
    """Products for S and the matched filter, both real (2, L, N). Packing pays only if they are `reused`."""
    onednn = (
        reused
        and _HAS_ONEDNN
        and not torch.compiler.is_compiling()
        and not torch.is_grad_enabled()
        and planes.device.type == "cpu"
        and planes.dtype == torch.float32
        and planes[0].numel() >= 2**16
        and torch.backends.mkldnn.enabled
    )
    if rows < _THREE_PRODUCT_ROWS or not reused:
        return _StackedProducts(planes, matched, 2 * rows if onednn else None)
    return _ThreeProducts(planes, matched, rows if onednn else None)


class _Linear:
    """x ↦ x·Wᵀ: through oneDNN with W packed for `packed_rows`, or through torch if that is None."""

    def __init__(self, weight: Tensor, packed_rows: int | None) -> None:
        self.packed = packed_rows is not None
        if self.packed:
            weight = torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), packed_rows)
        self.weight = weight

    def __call__(self, x: Tensor) -> Tensor:
        if self.packed:
            return torch.ops.mkldnn._linear_pointwise.default(x, self.weight, None, "none", [], "")
        return torch.nn.functional.linear(x, self.weight)


class _StackedProducts:
    """All four real products in one call, with both planes of S stacked to (2L, N)."""

    def __init__(self, planes: Tensor, matched: Tensor, packed_rows: int | None) -> None:
        self.down = _Linear(planes.flatten(0, 1), packed_rows)
        self.up = _Linear(matched.flatten(0, 1).T, packed_rows)
        self.sign = torch.arange(1, -2, -2, dtype=planes.dtype, device=planes.device).view(2, 1, 1, 1)

    def project(self, channels: Tensor) -> Tensor:
        by_real, by_imag = self.down(channels).chunk(2, dim=-1)
        return torch.addcmul(by_real, by_imag.flip(0), self.sign, value=-1)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        return channels + self.up(torch.cat([residual, residual.flip(0) * self.sign], dim=-1))


class _ThreeProducts:
    """Gauss's three real products, with Re S, Im S and their sum."""

    def __init__(self, planes: Tensor, matched: Tensor, packed_rows: int | None) -> None:
        self.down = [_Linear(plane, packed_rows) for plane in (*planes, planes[0] + planes[1])]
        self.up = [_Linear(plane.T, packed_rows) for plane in (*matched, matched[0] + matched[1])]

    def project(self, channels: Tensor) -> Tensor:
        real, imag = channels.unbind()
        first, second, mixed = self.down[0](real), self.down[1](imag), self.down[2](real + imag)
        return torch.stack([first - second, mixed - first - second])

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        real, imag = residual.unbind()
        total = channels + self.up[2](imag)
        first, second = self.up[0](real - imag), self.up[1](real + imag)
        if total.requires_grad or torch.compiler.is_compiling():
            return total + torch.stack([first, -second])
        total[0].add_(first)
        total[1].sub_(second)
        return total
