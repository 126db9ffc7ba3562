"""The layer for any dense pilots."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..denoisers.base import Denoiser
from ..pilots.diagnosis import Diagnosis
from ..pilots.spectrum import Spectrum
from ..planes import inner, row_energy
from .base import scaled
from .block import ScaledBlock, check_noise_variance
from .iterate import Iterate, ScaledIterate
from .orthogonal import OAMPLayer

# These were found by trial, for condition numbers from 1 to 100.
# Steps of the fit of v and σ², at the start and in a layer; and σ²/v before the first.
_FIRST_STEPS, _STEPS, _FIRST_RIDGE = 8, 3, 0.1
# The denoiser's estimate of v counts as this many observations a device. It decides where the residual
# cannot: with equal singular values, v and σ² look alike.
_TRUST = 0.02
# An eigenvalue below this share of the largest is zero, to single precision.
_UNUSED = 1e-12


class VAMPLayer(OAMPLayer):
    """Vector AMP (Rangan, Schniter and Fletcher): orthogonal AMP with an LMMSE filter, for any pilots.

    With b = ⟨η′⟩:  X ← (η(U) − b·U)/(1 − b);  R ← Y − S·X;  U ← X + c·Sᴴ(S·Sᴴ + ρ·I)⁻¹R, where c makes U
    unbiased and ρ = σ²/v. The variance v of X, and σ², are fitted to each block's residual. One SVD of the
    pilots serves all layers.

    Args:
        denoiser: η.
        damping: as for `AMPLayer`.
        onsager: only "scalar".
        noise_variance: σ², of each entry of the noise in the received signal. By default it is estimated.

    Learnable: what `AMPLayer` learns, and `ridge`, the logarithm of a factor on ρ.
    """

    learnable: ClassVar[dict[str, Any]] = OAMPLayer.learnable | {"ridge": ()}
    ridge: Tensor | None

    def __init__(
        self,
        denoiser: Denoiser,
        damping: float | str = "adaptive",
        onsager: str | None = None,
        noise_variance: float | None = None,
    ) -> None:
        super().__init__(denoiser, damping, onsager)
        check_noise_variance(noise_variance)
        self.noise_variance = noise_variance

    def begin(self, iterate: Iterate) -> Iterate:
        """The first U comes from the LMMSE filter too. σ² goes from layer to layer as `extra`."""
        block, now = iterate.block, iterate.planes
        if isinstance(now.extra, Tensor):
            return iterate
        if now.progress is not None:  # after layers of another kind
            return iterate.with_planes(now._replace(extra=now.noise_variance))
        error = block.power * block.length / _spectrum(block).values.sum(-1, keepdim=True)
        now = self._filter(block, now._replace(extra=_FIRST_RIDGE * error), error, first=True)
        power = torch.maximum(block.power, now.noise_variance)  # what a blow-up is measured against
        block = block._replace(matched=now.pseudo_data, matched_noise=now.noise_variance, power=power)
        return replace(iterate, block=block, planes=now)

    def linear_step(self, block: ScaledBlock, now: ScaledIterate, error: Tensor) -> ScaledIterate:
        return self._filter(block, now, error, first=False)

    def _filter(self, block: ScaledBlock, now: ScaledIterate, error: Tensor, first: bool) -> ScaledIterate:
        """U = X + c·Sᴴ(S·Sᴴ + ρ·I)⁻¹R, and its τ²."""
        spectrum = _spectrum(block)
        residual = spectrum.rotate(now.residual)
        variance, noise = self._fit_variances(block, spectrum, residual, error, now.extra, first)
        ridge = spectrum.ridge(scaled(noise, None if first else self.ridge), variance)

        values = spectrum.values[..., : block.devices]
        seen = (values / (values + ridge)).sum(-1, keepdim=True)
        # N − seen, without the cancellation.
        unseen = (ridge / (values + ridge)).sum(-1, keepdim=True) + (block.devices - values.shape[-1])
        gain, left = block.devices / seen, unseen / seen  # c, and τ²/v
        if self.step is not None and not first:
            gain, left = gain * self.step.exp(), left * (2 * self.step).exp() + self.step.expm1().square()
        filtered = spectrum.rotate_back(gain * spectrum.solve(residual, ridge))
        pseudo_data = block.products.match(filtered, now.message)
        return now._replace(
            pseudo_data=pseudo_data, noise_variance=variance * left + block.floor, extra=noise
        )

    def _fit_variances(
        self,
        block: ScaledBlock,
        spectrum: Spectrum,
        residual: Tensor,
        error: Tensor,
        noise: Tensor,
        first: bool,
    ) -> tuple[Tensor, Tensor]:
        """MacKay's fixed-point steps to the most likely v and σ². Entry i of Qᴴ·R has variance λᵢ·v + σ²."""
        antennas, trust = residual.shape[1], 0.0 if first else _TRUST * block.devices
        variance = error + block.floor
        noise = noise if self.noise_variance is None else block.noise(self.noise_variance)
        # A direction with neither pilots nor noise, such as a nulled guard subcarrier, says nothing of σ².
        used = (spectrum.fixed > _UNUSED * spectrum.fixed[..., :1]) | (block.length > block.devices)
        heard = used | (row_energy(residual) > 1e3 * block.floor)
        for _ in range(_FIRST_STEPS if first else _STEPS):
            ridge = spectrum.ridge(noise, variance)
            solved, weights = spectrum.solve(residual, ridge), 1 / (spectrum.values + ridge)
            signal = inner(solved, spectrum.gram(solved)) / antennas
            count = (spectrum.values * weights).sum(-1, keepdim=True)
            variance = (signal + trust * error) / (count + trust) + block.floor
            if self.noise_variance is None:
                trace = (heard * weights).sum(-1, keepdim=True)
                noise = ridge / trace / antennas * inner(heard * solved, solved) + block.floor
        return variance, noise

    def check(self, pilots: Diagnosis) -> None:
        pilots.require_one_matrix("VAMP")
        if pilots.coupling or "coupled" in (pilots.problem or ""):  # Their groups need a τ² each.
            problem = 'are coupled; use iteration="coupled"' if pilots.coupling else pilots.problem
            warnings.warn(f"VAMP may miss devices: the pilots {problem}", stacklevel=4)

    @classmethod
    def suits(cls, pilots: Diagnosis) -> bool:
        return pilots.uneven

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, noise_variance={self.noise_variance}"


def _spectrum(block: ScaledBlock) -> Spectrum:
    return Spectrum(block.prepared, tuple(block.power.shape[:-1]))
