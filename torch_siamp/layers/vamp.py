"""The layer for any dense pilots."""

import math
import warnings
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._inputs import is_untracked
from ..denoisers.base import Denoiser
from ..pilots.base import align
from ..pilots.dense import DensePilots, from_parts
from ..pilots.diagnosis import Diagnosis
from ..planes import inner
from .base import scaled
from .iterate import Block, Iterate, Planes
from .orthogonal import OAMPLayer

# Steps of the fit of v and σ², at the start and in a layer; and σ²/v before the first.
_FIRST_STEPS, _STEPS, _FIRST_RIDGE = 8, 3, 0.1
# The denoiser's word on v counts as this many observations a device. It decides where the residual cannot:
# with equal singular values, v and σ² look alike.
_TRUST = 0.02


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
        block, now = iterate.block, iterate.planes
        spectrum = block.products
        if not isinstance(spectrum, _Spectrum):
            spectrum = _Spectrum(block)
            block = block._replace(products=spectrum)
        if now.extra is None and now.move is None:
            error = block.power * now.residual.shape[-1] / spectrum.values.sum(-1, keepdim=True)
            now = self._filter(block, now._replace(extra=_FIRST_RIDGE * error), error, first=True)
            power = torch.maximum(block.power, now.noise_variance)  # what a blow-up is measured against
            block = block._replace(matched=now.pseudo_data, matched_noise=now.noise_variance, power=power)
        elif not isinstance(now.extra, Tensor):  # after layers of another kind
            now = now._replace(extra=now.noise_variance)
        return replace(iterate, block=block, planes=now)

    def linear_step(self, block: Block, now: Planes, error: Tensor) -> Planes:
        return self._filter(block, now, error, first=False)

    def _filter(self, block: Block, now: Planes, error: Tensor, first: bool) -> Planes:
        """U and τ². σ² goes to the next layer as `extra`."""
        spectrum, devices = block.products, now.message.shape[-1]
        assert isinstance(spectrum, _Spectrum)
        residual, noise = spectrum.rotate(now.residual), now.extra
        if self.noise_variance is not None:
            noise = block_noise(self.noise_variance, block)

        # In the basis of the singular vectors, entry i of R has variance λᵢ·v + σ². These are MacKay's
        # fixed-point steps to the most likely v and σ².
        variance, trust = error + block.floor, 0.0 if first else _TRUST * devices
        for _ in range(_FIRST_STEPS if first else _STEPS):
            ridge = spectrum.ridge(noise, variance)
            solved, weights = spectrum.solve(residual, ridge), 1 / (spectrum.values + ridge)
            signal = inner(solved, spectrum.gram(solved)) / residual.shape[1]
            count = (spectrum.values * weights).sum(-1, keepdim=True)
            variance = (signal + trust * error) / (count + trust) + block.floor
            if self.noise_variance is None:
                share = ridge / weights.sum(-1, keepdim=True) / residual.shape[1]
                noise = share * inner(solved, solved) + block.floor

        ridge = spectrum.ridge(scaled(noise, None if first else self.ridge), variance)
        values = spectrum.values[..., :devices]
        seen = (values / (values + ridge)).sum(-1, keepdim=True)
        # N − seen, without the cancellation.
        unseen = (ridge / (values + ridge)).sum(-1, keepdim=True) + (devices - values.shape[-1])
        gain, left = devices / seen, unseen / seen
        if self.step is not None and not first:
            gain, left = gain * self.step.exp(), left * (2 * self.step).exp() + self.step.expm1().square()
        filtered = spectrum.rotate(spectrum.solve(residual, ridge) * gain, back=True)
        return now._replace(
            pseudo_data=spectrum.match(filtered, now.message),
            noise_variance=variance * left + block.floor,
            noise_profile=None,
            extra=noise,
        )

    def check(self, pilots: Diagnosis) -> None:
        if pilots.coupling or "coupled" in (pilots.problem or ""):  # Their groups need a τ² each.
            problem = 'are coupled; use iteration="coupled"' if pilots.coupling else pilots.problem
            warnings.warn(f"VAMP may miss devices: the pilots {problem}", stacklevel=4)

    @classmethod
    def suits(cls, pilots: Diagnosis) -> bool:
        return pilots.uneven

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, noise_variance={self.noise_variance}"


def check_noise_variance(value: Any) -> None:
    if not (value is None or (isinstance(value, Real) and 0 <= float(value) < math.inf)):
        raise ValueError(
            f"noise_variance must be None, or a finite number that is not negative, got {value!r}"
        )


def block_noise(noise_variance: float, block: Block) -> Tensor:
    """The caller's σ² in a block's units, (..., 1). The limit keeps its powers finite."""
    return (math.sqrt(noise_variance) / block.scale).clamp(max=1e3).square() + block.floor


class _Spectrum:
    """A block's `Products`, with A·Aᴴ = Q·diag(λ)·Qᴴ.

    An SVD has no derivative where singular values repeat. So Q is held fixed, and pilots that learn get their
    exact gradient through `change`, Qᴴ·A·Aᴴ·Q − diag(λ), whose value is zero.
    """

    def __init__(self, block: Block) -> None:
        pilots, blocks = block.pilots, tuple(block.power.shape[:-1])
        self.project, self.match = block.products.project, block.products.match
        if isinstance(pilots, DensePilots):
            parts, (basis, values) = pilots.factors()[0], pilots.derived(_factorise, _factorise)
        else:
            parts = _parts(pilots.matrix() / pilots.norms.unsqueeze(-2))
            basis, values = _factorise(parts)
        self.basis = [align(part, 2, blocks) for part in basis]
        self.fixed = self.values = align(values, 1, blocks)
        self.change = None
        if not is_untracked(parts):
            rotated = from_parts(basis).mH @ from_parts(parts)
            gram = _parts(rotated @ rotated.mH)
            self.change = [align(part, 2, blocks) for part in gram - gram.detach()]
            self.values = self.fixed + self.change[0].diagonal(dim1=-2, dim2=-1)

    def rotate(self, planes: Tensor, back: bool = False) -> Tensor:
        """Qᴴ·R, or Q·R."""
        return _multiply(self.basis, planes, adjoint=not back)

    def gram(self, rotated: Tensor) -> Tensor:
        """A·Aᴴ·R, in the rotated basis."""
        product = rotated * self.fixed
        return product if self.change is None else product + _multiply(self.change, rotated)

    def solve(self, rotated: Tensor, ridge: Tensor) -> Tensor:
        """(A·Aᴴ + ρ·I)⁻¹·R, in the rotated basis."""
        weights = 1 / (self.fixed + ridge)
        solved = rotated * weights
        return solved if self.change is None else solved - _multiply(self.change, solved) * weights

    def ridge(self, noise: Tensor, variance: Tensor) -> Tensor:
        """σ²/v, kept where the precision can tell λ + ρ from both its terms."""
        least, largest = torch.finfo(noise.dtype).eps, self.fixed[..., :1]
        return noise / (variance + noise * (math.sqrt(least) / largest)) + least * largest


def _factorise(parts: Tensor) -> tuple[Tensor, Tensor]:
    """The parts of Q, (L, L), and λ, which falls and is zero beyond the rank."""
    length, devices = parts.shape[-2:]
    basis, values, _ = torch.linalg.svd(from_parts(parts.detach()), full_matrices=length > devices)
    return _parts(basis), torch.nn.functional.pad(values.square(), (0, length - values.shape[-1]))


def _parts(matrix: Tensor) -> Tensor:
    return torch.stack([matrix.real, matrix.imag] if matrix.is_complex() else [matrix])


def _multiply(parts: list[Tensor], planes: Tensor, adjoint: bool = False) -> Tensor:
    formula = "pm...b,...ba->pm...a" if adjoint else "pm...b,...ab->pm...a"
    by_real, *by_imag = (torch.einsum(formula, planes, part) for part in parts)
    if not by_imag:
        return by_real
    real, imag = (by_imag[0] if not adjoint else -by_imag[0]).unbind()
    return by_real + torch.stack([-imag, real])
