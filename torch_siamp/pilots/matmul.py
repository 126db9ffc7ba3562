"""Products with a dense pilot matrix, from real ones, by whichever route is fastest."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import linear

from .base import Products
from .onednn import onednn_can_take, onednn_linear, packed_linear

# With many rows oneDNN beats torch's own product only through AVX-512, which that does not use on AMD.
_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"
_MOST_AXES = 6
# Six packed planes of this many entries take 50 MB. They save about a tenth of the products' time.
_MOST_PACKED = 2**21


def choose_products(planes: Tensor, matched: Tensor, rows: int) -> Callable[[Tensor, Tensor], Products]:
    """The class of products for A and the matched filter, both (2, L, N), with `rows` columns of X."""
    if len(planes) == 1:
        return _RealProducts
    if not planes.is_cpu or torch._C._are_functorch_transforms_active():  # On a GPU, launches cost most.
        return _StackedProducts
    onednn = (
        rows > 0
        and planes.dtype == torch.float32
        and planes.numel() >= 2**17
        and onednn_can_take(planes, matched)
    )
    wide = onednn and _HAS_AVX512
    # With few rows, reading the matrix costs more than the arithmetic, so a third plane would not pay.
    if rows >= (32 if wide else 8):
        return _ThreeOneDNNProducts if wide else _ThreeProducts
    return _StackedOneDNNProducts if onednn else _StackedProducts


class _RealProducts:
    def __init__(self, planes: Tensor, matched: Tensor) -> None:
        self.down, self.up = planes[0], matched[0]

    def project(self, channels: Tensor) -> Tensor:
        return linear(channels, self.down)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        return channels + residual @ self.up


class _StackedProducts:
    """All four real products in one call, with both planes of S stacked to (2L, N)."""

    def __init__(self, planes: Tensor, matched: Tensor) -> None:
        self.down, self.up = planes.flatten(0, 1), matched.flatten(0, 1).T
        self.sign = torch.arange(1, -2, -2, dtype=planes.dtype, device=planes.device).view(2, 1, 1)
        # Against the stacked planes, the rows (Re R, Im R) give Re(Sᴴ·R), and (Im R, −Re R) give Im(Sᴴ·R).
        identity = torch.eye(2, dtype=planes.dtype, device=planes.device).view(2, 1, 2, 1)
        self.by_real, self.by_imag = identity * self.sign.unsqueeze(-1), identity.flip(0)

    def project(self, channels: Tensor) -> Tensor:
        by_real, by_imag = linear(channels.flatten(1, -2), self.down).chunk(2, dim=-1)
        return torch.addcmul(by_real, by_imag.flip(0), self.sign, value=-1).view(*channels.shape[:-1], -1)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        real, imag = residual.reshape(2, -1, 1, residual.shape[-1]).unbind()
        rows = torch.addcmul(real * self.by_real, imag, self.by_imag)
        return torch.addmm(channels.flatten(0, -2), rows.view(-1, self.up.shape[1]), self.up.T).view_as(
            channels
        )


class _StackedOneDNNProducts(_StackedProducts):
    """For so few rows oneDNN is about twice as fast as torch's own product, and even a view's time counts."""

    def __init__(self, planes: Tensor, matched: Tensor) -> None:
        super().__init__(planes, matched)
        self.signs = [self.sign.view(2, *[1] * axes) for axes in range(_MOST_AXES)]
        self.halves = [planes.shape[-2]] * 2

    def project(self, channels: Tensor) -> Tensor:
        if channels.requires_grad or channels.ndim > _MOST_AXES:
            return super().project(channels)
        by_real, by_imag = packed_linear(channels, self.down).split_with_sizes(self.halves, -1)
        return torch.addcmul(by_real, by_imag.flip(0), self.signs[channels.ndim - 1], value=-1)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        if residual.requires_grad or channels.requires_grad or residual.ndim > _MOST_AXES:
            return super().match(residual, channels)
        rows = torch.cat([residual, residual.flip(0) * self.signs[residual.ndim - 1]], dim=-1)
        return packed_linear(rows, self.up, channels)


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

    def __init__(self, planes: Tensor, matched: Tensor) -> None:
        super().__init__(planes, matched)
        self.down = [*planes.unbind(), self.summed]
        self.up = [*matched.mT.unbind(), self.matched_sum.T]
        self.linear = packed_linear if self.summed.numel() <= _MOST_PACKED else onednn_linear

    def project(self, channels: Tensor) -> Tensor:
        if channels.requires_grad:
            return super().project(channels)
        real, imag = channels.flatten(1, -2).unbind()
        first, second = self.linear(real, self.down[0]), self.linear(imag, self.down[1])
        mixed = self.linear(real + imag, self.down[2]).sub_(first).sub_(second)
        return torch.stack([first.sub_(second), mixed]).view(*channels.shape[:-1], -1)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        if residual.requires_grad or channels.requires_grad:
            return super().match(residual, channels)
        real, imag = residual.flatten(1, -2).unbind()
        total = channels.flatten(1, -2) + self.linear(imag, self.up[2])
        total[0].add_(self.linear(real - imag, self.up[0]))
        total[1].sub_(self.linear(real + imag, self.up[1]))
        return total.view_as(channels)
