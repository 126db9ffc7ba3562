"""Complex products with a dense pilot matrix, from real ones, by whichever route is fastest."""

import torch
from torch import Tensor

from .._inputs import is_untracked
from .base import Products

_HAS_ONEDNN = torch.backends.mkldnn.is_available() and all(
    hasattr(torch.ops.mkldnn, name) for name in ("_linear_pointwise", "_reorder_linear_weight")
)
# With many rows oneDNN beats torch's own product only through AVX-512, which that does not use on AMD.
_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"


def dense_products(planes: Tensor, matched: Tensor, rows: int, reused: bool) -> Products:
    """Products for S and the matched filter, both real (2, L, N). Set-up pays only if `reused`."""
    onednn = (
        reused
        and _HAS_ONEDNN
        and is_untracked(planes, matched)
        and planes.device.type == "cpu"
        and planes.dtype == torch.float32
        and planes.numel() >= 2**17
        and torch.backends.mkldnn.enabled
    )
    wide = onednn and _HAS_AVX512
    # With few rows, reading the matrix costs more than the arithmetic, so a third plane would not pay.
    if reused and rows >= (32 if wide else 8):
        return (_ThreeOneDNNProducts if wide else _ThreeProducts)(planes, matched)
    return _StackedProducts(planes, matched, 2 * rows if onednn else None)


def _onednn_linear(rows: Tensor, weight: Tensor) -> Tensor:
    """rows·weightᵀ. It has no gradient."""
    return torch.ops.mkldnn._linear_pointwise.default(rows, weight, None, "none", [], "")


class _StackedProducts:
    """All four real products in one call, with both planes of S stacked to (2L, N).

    For so few rows oneDNN is about twice as fast as torch's own product.
    """

    def __init__(self, planes: Tensor, matched: Tensor, onednn_rows: int | None) -> None:
        self.down, self.up = planes.flatten(0, 1), matched.flatten(0, 1).T
        self.packed = (
            None if onednn_rows is None else torch.ops.mkldnn._reorder_linear_weight(self.down, onednn_rows)
        )
        self.sign = torch.arange(1, -2, -2, dtype=planes.dtype, device=planes.device).view(2, 1, 1, 1)

    def project(self, channels: Tensor) -> Tensor:
        by_real, by_imag = self._linear(channels, self.down, self.packed).chunk(2, dim=-1)
        return torch.addcmul(by_real, by_imag.flip(0), self.sign, value=-1)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        return channels + self._linear(
            torch.cat([residual, residual.flip(0) * self.sign], dim=-1), self.up, self.up
        )

    def _linear(self, x: Tensor, weight: Tensor, for_onednn: Tensor | None) -> Tensor:
        if self.packed is None or for_onednn is None or not is_untracked(x, weight):
            return torch.nn.functional.linear(x, weight)
        return _onednn_linear(x.flatten(0, 2), for_onednn).view(*x.shape[:-1], -1)


class _ThreeProducts:
    """Gauss's three real products, with Re S, Im S and their sum.

    The operands are arranged as MKL runs them fastest: the pilots on the left going down, and batches of two
    going up.
    """

    def __init__(self, planes: Tensor, matched: Tensor) -> None:
        self.planes, self.summed = planes, planes[0] + planes[1]
        self.matched, self.matched_sum = (
            matched,
            self.summed if matched is planes else matched[0] + matched[1],
        )

    def project(self, channels: Tensor) -> Tensor:
        columns = channels.flatten(1, 2).mT
        first, second = torch.bmm(self.planes, columns).unbind()
        mixed = torch.mm(self.summed, columns[0] + columns[1])
        planes = torch.stack([(first - second).T, mixed.sub_(first).sub_(second).T])
        return planes.view(*channels.shape[:-1], -1)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        real, imag = residual.flatten(1, 2).unbind()
        halves = 2 - len(imag) % 2
        shared = torch.bmm(imag.unflatten(0, (halves, -1)), self.matched_sum.expand(halves, -1, -1))
        total = channels.flatten(1, 2) + shared.flatten(0, 1)
        return total.baddbmm_(torch.stack([real - imag, (real + imag).neg_()]), self.matched).view_as(
            channels
        )


class _ThreeOneDNNProducts(_ThreeProducts):
    """The same three products by oneDNN, for operands that need no gradient."""

    def project(self, channels: Tensor) -> Tensor:
        if not is_untracked(channels):
            return super().project(channels)
        real, imag = channels.flatten(1, 2).unbind()
        first, second = _onednn_linear(real, self.planes[0]), _onednn_linear(imag, self.planes[1])
        mixed = _onednn_linear(real + imag, self.summed).sub_(first).sub_(second)
        return torch.stack([first.sub_(second), mixed]).view(*channels.shape[:-1], -1)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        if not is_untracked(residual, channels):
            return super().match(residual, channels)
        real, imag = residual.flatten(1, 2).unbind()
        total = channels.flatten(1, 2) + _onednn_linear(imag, self.matched_sum.T)
        total[0].add_(_onednn_linear(real - imag, self.matched[0].T))
        total[1].sub_(_onednn_linear(real + imag, self.matched[1].T))
        return total.view_as(channels)
