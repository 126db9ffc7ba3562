"""The layer for spatially coupled pilots."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ._planes import map_tensors, mean_power
from .denoisers import Denoiser, Prior
from .layers import AMPLayer, Iterate, scaled
from .pilots._coupling import Coupling, repeat_parts
from .pilots.base import Products


class CoupledLayer(AMPLayer):
    """AMP that trusts each band of symbols as far as its own residual allows.

    Band r has L_r symbols and a residual of power V_r, group c has N_c devices, and W_rc is the power of
    the entries where they meet. The group's pseudo-data is then X + t_c·Sᴴ(R/V), with noise of variance
    t_c = 1/Σ_r L_r·W_rc/V_r, and the band's Onsager factor is Σ_c N_c·W_rc·t_c·⟨η′⟩_c/V_r.
    The denoiser is called once for each group, so it still sees one τ² for all the devices it is given.
    """

    def __init__(
        self,
        coupling: Coupling,
        denoiser: Denoiser,
        fixed_damping: float | None,
        matrix: bool,
        learn: Collection[str] = (),
    ) -> None:
        super().__init__(denoiser, fixed_damping, matrix, learn)
        self.coupling = coupling

    def _adapt(self, products: Products) -> Products:
        return _WeightedProducts(products, self.coupling)

    def _device_noise(self, iterate: Iterate) -> Tensor:
        _, noise = _levels(self.coupling, iterate.residual)
        return repeat_parts(noise * iterate.noise_variance, self.coupling.groups)

    def _evidence(self, iterate: Iterate, prior: Prior) -> Tensor:
        _, noise = _levels(self.coupling, iterate.residual)
        groups = self._groups(iterate, noise * iterate.noise_variance, prior)
        return torch.cat([self.denoiser._evidence(*group) for group in groups], -1)

    def _denoise(self, last: Iterate, noise_variance: Tensor, prior: Prior) -> tuple[Tensor, Tensor, Tensor]:
        """The third value is each band's Onsager factor."""
        coupling = self.coupling
        power, noise = _levels(coupling, last.residual)
        groups = self._groups(last, noise * noise_variance, prior)
        parts = [self.denoiser._linearize(*group, False) for group in groups]
        estimates, slopes, _ = zip(*parts, strict=True)
        first, second = coupling.groups
        overall = slopes[0].lerp(slopes[1], second / (first + second))
        memory = _mix(noise * torch.cat(slopes, -1), coupling.groups, coupling.power) / power
        return torch.cat(estimates, -1), overall, memory

    def _correct(
        self, last: Iterate, estimate: Tensor, divergence: Tensor, detail: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        assert detail is not None
        memory = repeat_parts(
            scaled(scaled(detail, self.output_scale), self.onsager_scale), self.coupling.bands
        )
        return estimate, torch.addcmul(last.received, last.residual, memory)

    def _groups(
        self, iterate: Iterate, noise: Tensor, prior: Prior
    ) -> Iterator[tuple[Tensor, Tensor, Prior]]:
        """What the denoiser is given for each group. `noise` holds their variances, (B, 1, 2)."""
        split = self.coupling.groups[0]
        for variance, part in zip(noise.split(1, -1), (slice(split), slice(split, None)), strict=True):
            own = map_tensors(lambda tensor, part=part: tensor[..., part], prior)
            yield iterate.pseudo_data[..., part], variance, own


@dataclass(frozen=True)
class _WeightedProducts:
    plain: Products
    coupling: Coupling

    def project(self, channels: Tensor) -> Tensor:
        return self.plain.project(channels)

    def match(self, residual: Tensor, channels: Tensor) -> Tensor:
        power, noise = _levels(self.coupling, residual)
        weighted = residual / repeat_parts(power, self.coupling.bands)
        matched = self.plain.match(weighted, torch.zeros_like(channels))
        return torch.addcmul(channels, matched, repeat_parts(noise, self.coupling.groups))


def _levels(coupling: Coupling, residual: Tensor) -> tuple[Tensor, Tensor]:
    """V of each band and t of each group, (B, 1, 2), as multiples of the whole residual's power."""
    floor = residual.new_full((), torch.finfo(residual.dtype).eps ** 2)
    power = torch.cat([mean_power(band, floor) for band in residual.split(coupling.bands, -1)], -1)
    power = power / mean_power(residual, floor)
    return power, 1 / _mix(1 / power, coupling.bands, tuple(zip(*coupling.power, strict=True)))


def _mix(values: Tensor, sizes: tuple[int, int], weights: tuple[tuple[float, ...], ...]) -> Tensor:
    """Σ_k weights[i][k]·sizes[k]·values[..., k] at each i."""
    first, second = values.split(1, -1)
    return torch.cat([first * (a * sizes[0]) + second * (b * sizes[1]) for a, b in weights], -1)
