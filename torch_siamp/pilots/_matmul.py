"""Complex products with a dense pilot matrix, from real ones, by whichever route is fastest."""

import torch
from torch import Tensor

from .._inputs import is_untracked
from .base import Products

# Below this many rows, reading the matrix costs more than the arithmetic, so a third plane would not pay.
_THREE_PRODUCT_ROWS = 8
_HAS_ONEDNN = torch.backends.mkldnn.is_available() and all(
    hasattr(torch.ops.mkldnn, name) for name in ("_linear_pointwise", "_reorder_linear_weight")
)


def dense_products(planes: Tensor, matched: Tensor, rows: int, reused: bool) -> Products:
    """Products for S and the matched filter, both real (2, L, N). Set-up pays only if `reused`."""
    if reused and rows >= _THREE_PRODUCT_ROWS:
        return _ThreeProducts(planes, matched)
    onednn = (
        reused
        and _HAS_ONEDNN
        and is_untracked(planes, matched)
        and planes.device.type == "cpu"
        and planes.dtype == torch.float32
        and planes.numel() >= 2**17
        and torch.backends.mkldnn.enabled
    )
    return _StackedProducts(planes, matched, 2 * rows if onednn else None)


class _StackedProducts:
    """All four real products in one call, with both planes of S stacked to (2L, N).

    For so few rows oneDNN is about twice as fast as torch's own product, but it has no gradient.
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
        if self.packed is None or not is_untracked(x, weight):
            return torch.nn.functional.linear(x, weight)
        rows = torch.ops.mkldnn._linear_pointwise.default(x.flatten(0, 2), for_onednn, None, "none", [], "")
        return rows.view(*x.shape[:-1], -1)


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
