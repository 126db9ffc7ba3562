"""Products with a dense pilot matrix, from real ones, by whichever route is fastest."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

from .._inputs import is_transformed, is_untracked

_HAS_ONEDNN = torch.backends.mkldnn.is_available() and all(
    hasattr(torch.ops.mkldnn, name) for name in ("_linear_pointwise", "_reorder_linear_weight")
)
# With many rows oneDNN beats torch's own product only through AVX-512, which that does not use on AMD.
_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"


def choose_products(planes: Tensor, matched: Tensor, rows: int) -> tuple[Any, ...]:
    """A class of `Products` for A and the matched filter, both (2, L, N), and its further arguments."""
    if len(planes) == 1:
        return (_RealProducts,)
    onednn = (
        rows > 0
        and _HAS_ONEDNN
        and is_untracked(planes, matched)
        and planes.device.type == "cpu"
        and planes.dtype == torch.float32
        and planes.numel() >= 2**17
        and torch.backends.mkldnn.enabled
    )
    wide = onednn and _HAS_AVX512
    # With few rows, reading the matrix costs more than the arithmetic, so a third plane would not pay.
    if rows >= (32 if wide else 8) and (torch.compiler.is_compiling() or not is_transformed()):
        return (_ThreeOneDNNProducts if wide else _ThreeProducts,)
    return _StackedProducts, 2 * rows if onednn else None


def _onednn_linear(rows: Tensor, weight: Tensor) -> Tensor:
    """rows·weightᵀ. It has no gradient."""
    return torch.ops.mkldnn._linear_pointwise.default(rows, weight, None, "none", [], "")


class _RealProducts:
    def __init__(self, planes: Tensor, matched: Tensor) -> None:
        self.down, self.up = planes[0], matched[0]

    def project(self, channels: Tensor) -> Tensor:
        return linear(channels, self.down)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        return channels + residual @ self.up


class _StackedProducts:
    """All four real products in one call, with both planes of S stacked to (2L, N).

    For so few rows oneDNN is about twice as fast as torch's own product.
    """

    def __init__(self, planes: Tensor, matched: Tensor, onednn_rows: int | None) -> None:
        self.weights, self.packed = (planes.flatten(0, 1), matched.flatten(0, 1).T), None
        if onednn_rows is not None:
            pack = torch.ops.mkldnn._reorder_linear_weight
            self.packed = [pack(weight.contiguous(), onednn_rows) for weight in self.weights]
        self.sign = torch.arange(1, -2, -2, dtype=planes.dtype, device=planes.device).view(2, 1, 1)

    def project(self, channels: Tensor) -> Tensor:
        by_real, by_imag = self._linear(channels.flatten(1, -2), 0).chunk(2, dim=-1)
        return torch.addcmul(by_real, by_imag.flip(0), self.sign, value=-1).view(*channels.shape[:-1], -1)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        rows = residual.flatten(1, -2)
        return channels + self._linear(torch.cat([rows, rows.flip(0) * self.sign], -1), 1).view_as(channels)

    def _linear(self, rows: Tensor, way: int) -> Tensor:
        if self.packed is None or not is_untracked(rows, self.weights[way]):
            return linear(rows, self.weights[way])
        return _onednn_linear(rows, self.packed[way])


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
        columns = channels.flatten(1, -2).mT
        first, second = torch.bmm(self.planes, columns).unbind()
        mixed = torch.mm(self.summed, columns[0] + columns[1])
        planes = torch.stack([(first - second).T, mixed.sub_(first).sub_(second).T])
        return planes.view(*channels.shape[:-1], -1)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        real, imag = residual.flatten(1, -2).unbind()
        halves = 2 - len(imag) % 2
        shared = torch.bmm(imag.unflatten(0, (halves, -1)), self.matched_sum.expand(halves, -1, -1))
        total = channels.flatten(1, -2) + shared.flatten(0, 1)
        return total.baddbmm_(torch.stack([real - imag, (real + imag).neg_()]), self.matched).view_as(
            channels
        )


class _ThreeOneDNNProducts(_ThreeProducts):
    """The same three products by oneDNN, for operands that need no gradient."""

    def project(self, channels: Tensor) -> Tensor:
        if not is_untracked(channels):
            return super().project(channels)
        real, imag = channels.flatten(1, -2).unbind()
        first, second = _onednn_linear(real, self.planes[0]), _onednn_linear(imag, self.planes[1])
        mixed = _onednn_linear(real + imag, self.summed).sub_(first).sub_(second)
        return torch.stack([first.sub_(second), mixed]).view(*channels.shape[:-1], -1)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        if not is_untracked(residual, channels):
            return super().match(residual, channels)
        real, imag = residual.flatten(1, -2).unbind()
        total = channels.flatten(1, -2) + _onednn_linear(imag, self.matched_sum.T)
        total[0].add_(_onednn_linear(real - imag, self.matched[0].T))
        total[1].sub_(_onednn_linear(real + imag, self.matched[1].T))
        return total.view_as(channels)
