"""The layer for many antennas: it fits the devices' powers to the received covariance."""

from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..denoisers.base import Denoiser
from ..denoisers.prior import Prior
from ..pilots.diagnosis import Diagnosis
from ..planes import mean_power, row_energy
from .base import Layer, scaled
from .block import ScaledBlock, check_noise_variance
from .damping import Damping
from .iterate import Iterate, ScaledIterate
from .progress import Progress
from .whitening import first_whitened, solve

# All these were found by trial, with 2 to 150 antennas and up to three times as many active devices as L.
# A device's step: the first, its range, and how far its logarithm moves in a layer, on average and at most.
_FIRST, _LEAST, _MOST, _DRIFT, _RATE = 0.3, 0.02, 0.8, -0.2, 0.4
# All devices reach for the same unexplained power. In one layer they may add this share to the covariance.
_GROWTH = 0.3
# The factor by which σ² may change in a layer, and by which it falls at least towards one that is given.
_FASTEST, _SLOWEST = 100.0, 2.0
# So many such changes take σ² from the received power to the rounding error of single precision.
_DESCENTS = 6


class _Fit(NamedTuple):
    """C = A·diag(x)·Aᴴ + σ²·I, and how it is being fitted."""

    whitened: Tensor  # see `whitening`
    used: Tensor  # the symbols that some pilot uses; the others may have been cleared of noise too
    powers: Tensor  # x
    noise: Tensor  # σ²
    precision: Tensor  # q = aᴴ·C⁻¹·a
    misfit: Tensor  # the factor by which the data would change σ²
    noise_share: Tensor  # σ²·tr(C⁻¹)/L
    steps: Tensor
    gap: Tensor  # how far each power was from its target, times q


class CovarianceLayer(Layer):
    """Covariance fitting (after Fengler, Haghighatshoar, Jung and Caire), for many antennas.

    It keeps a power x for each device, so that C = S·diag(x)·Sᴴ + σ²·I explains Y·Yᴴ/M, and can find more
    active devices than there are pilot symbols. With q = sᴴ·C⁻¹·s, a device's pseudo-data u = sᴴ·C⁻¹·Y/q is
    its channel plus noise of variance τ² = 1/q − x, and neither depends on its own x. The layer moves every
    x towards the posterior power ‖η(u)‖²/M + τ²·η′(u), and forms u again. A layer costs N·L·(2·L + M).

    Args:
        denoiser: η. `MMSEDenoiser` with gains, and `MixtureDenoiser` without. With a denoiser that has no
            likelihood, x moves towards ‖u‖²/M − τ² instead, which is the maximum-likelihood fit.
        damping: "adaptive" shortens a device's step while its power oscillates. A number d keeps that share
            of every last power; below 0.7 the iteration may not settle.
        onsager: only "scalar", the network's default: leaving each device out takes the term's place.
        noise_variance: σ², of each entry of the noise in the received signal, which the layers approach from
            the received power. By default it is estimated.

    Learnable: the logarithms of factors on the denoiser's τ² (`noise_scale`), on its output (`output_scale`)
    and on σ² (`ridge`); and an offset to the log-odds of the `step`.

    Example:
        >>> from torch_siamp import SIAMP, MMSEDenoiser, Scenario
        >>> scenario = Scenario(devices=200, pilot_length=16, antennas=64, blocks=1)
        >>> pilots = scenario.make_pilots()
        >>> draw = scenario.sample(pilots)
        >>> net = SIAMP(pilots, MMSEDenoiser(), scenario.activity, 30, iteration="covariance")
        >>> net(draw.received, draw.path_gain).channels.shape
        torch.Size([1, 1, 200, 64])
    """

    learnable: ClassVar[dict[str, Any]] = dict.fromkeys(("noise_scale", "output_scale", "step", "ridge"), ())
    takes_antenna_statistics = False
    noise_scale: Tensor | None
    output_scale: Tensor | None
    step: Tensor | None
    ridge: Tensor | None

    def __init__(
        self,
        denoiser: Denoiser,
        damping: float | str = "adaptive",
        onsager: str | None = None,
        noise_variance: float | None = None,
    ) -> None:
        super().__init__(denoiser)
        if onsager not in (None, "scalar"):
            raise ValueError("covariance fitting has no Onsager term to choose; leave onsager unset")
        check_noise_variance(noise_variance)
        self.damping, self.noise_variance = Damping.of(damping).fixed, noise_variance

    def begin(self, iterate: Iterate) -> Iterate:
        """x = 0 and σ² = mean |Y|²; or, after a layer of another kind, the x and σ² that it has found."""
        if isinstance(iterate.planes.extra, _Fit):
            return iterate
        block, last = iterate.block, iterate.planes
        if diagnosis := block.pilots.diagnosis():
            self.check(diagnosis)
        whitened, ones = first_whitened(block), torch.ones_like(block.power)
        pilots = whitened[..., : block.devices]
        precision, used = row_energy(pilots), pilots.any((0, -1)).movedim(0, -1)
        zeros = torch.zeros_like(precision)
        fit = _Fit(whitened, used, zeros, block.power, precision, ones, ones, zeros + _FIRST, zeros)
        if last.progress is not None:
            fit = fit._replace(powers=row_energy(last.channels) / last.channels.shape[1])
            left = mean_power(block.received - block.products.project(last.channels), 100 * block.floor)
            for _ in range(_DESCENTS):
                fit = _solve(fit._replace(noise=left.maximum(fit.noise / _FASTEST)))[0]
        return iterate.with_planes(last._replace(extra=fit))

    def forward(self, iterate: Iterate, prior: Prior) -> Iterate:
        iterate = self.begin(iterate)
        block, last = iterate.block, iterate.planes
        antennas = last.residual.shape[1]

        told = scaled(last.device_noise(), self.noise_scale)
        eta = self.linearize(iterate, prior, told)
        channels = scaled(eta.estimate, self.output_scale)
        if self.denoiser.has_likelihood:
            target = row_energy(channels) / antennas + told * eta.slopes.relu()
        else:  # η is no posterior mean. Take the most probable power, for the devices that η keeps.
            rarity = block.prepare(prior).log_odds.clamp(max=0)
            probable = (row_energy(last.pseudo_data) + told * rarity) / antennas - told
            target = probable.minimum(2 * (channels * last.pseudo_data).sum((0, 1)) / antennas).relu()
        fit = self.move_powers(last.extra, target, block.length)
        fit, pseudo_data, residual = _solve(fit._replace(noise=self.next_noise(fit, block)))

        # Where x is far above τ², rounding hides τ² in 1/q − x. The floor leaves the shrinkage at 1.
        noise = torch.maximum(1 / fit.precision - fit.powers, 100 * torch.finfo(told.dtype).eps * fit.powers)
        variance = 1 / (1 / noise).mean(-1, keepdim=True)
        now = ScaledIterate(
            channels=channels,
            message=fit.powers * fit.precision * pseudo_data,
            residual=residual,
            pseudo_data=pseudo_data,
            noise_variance=variance,
            noise_profile=noise / variance,
            progress=_progress(last, fit, residual, variance),
            fitted=eta.fitted,
            extra=fit,
        )
        return iterate.with_planes(now)

    def move_powers(self, fit: _Fit, target: Tensor, length: int) -> _Fit:
        """A step of every x towards `target`."""
        gap = (target - fit.powers) * fit.precision
        if self.damping is None:
            agreement = 2 * gap * fit.gap / (gap.square() + fit.gap.square() + 1e-8)
            steps = (fit.steps * (_DRIFT * agreement.square() + _RATE * agreement).exp()).clamp(_LEAST, _MOST)
        else:
            steps = torch.full_like(gap, 1 - self.damping)
        taken = steps if self.step is None else steps / (steps + (1 - steps) * (-self.step).exp())
        rise, fall = (taken * gap).relu(), (taken * -gap).relu()
        room = fall.sum(-1, keepdim=True) + _GROWTH * length
        rise = rise * room / rise.sum(-1, keepdim=True).maximum(room)
        # The floor keeps subnormal numbers, which are slow, out of the products.
        powers = (fit.powers + (rise - fall) / fit.precision).maximum(1e-12 / fit.precision)
        return fit._replace(powers=powers, steps=steps, gap=gap)

    def next_noise(self, fit: _Fit, block: ScaledBlock) -> Tensor:
        """A fixed-point step to the most likely σ², or a step to the one given."""
        noise = fit.noise * fit.misfit.clamp(1 / _FASTEST, _FASTEST)
        if self.noise_variance is not None:
            noise = noise.minimum(fit.noise / _SLOWEST).maximum(block.noise(self.noise_variance))
        return scaled(noise, self.ridge).maximum(block.power.minimum(100 * block.floor))

    def check(self, pilots: Diagnosis) -> None:
        pilots.require_one_matrix("covariance fitting")

    @staticmethod
    def suits_load(length: int, antennas: int, active: float) -> bool:
        """Whether it misses fewer than AMP, with L symbols, M antennas and so many active devices a block."""
        return antennas >= 16 and active > 1.1 * length

    def extra_repr(self) -> str:
        damping = "adaptive" if self.damping is None else self.damping
        return f"damping={damping}, noise_variance={self.noise_variance}"


def _solve(fit: _Fit) -> tuple[_Fit, Tensor, Tensor]:
    """The fit at its new x and σ², with u = sᴴ·C⁻¹·Y/q and R = σ²·C⁻¹·Y."""
    whitened, matched, filtered, precision, diagonal = solve(fit.whitened, fit.powers, fit.noise)
    trace = (fit.used * diagonal).sum(-1, keepdim=True)
    misfit = (fit.used * row_energy(filtered)).sum(-1, keepdim=True) / (filtered.shape[1] * trace)
    share = fit.noise * trace / fit.used.sum(-1, keepdim=True)
    fit = fit._replace(whitened=whitened, precision=precision, misfit=misfit, noise_share=share)
    return fit, matched / precision, fit.noise * filtered


def _progress(last: ScaledIterate, fit: _Fit, residual: Tensor, variance: Tensor) -> Progress:
    """Short steps hardly change the residual, so the size on record is the way that was left to go."""
    antennas, length, devices = residual.shape[1], residual.shape[-1], fit.powers.shape[-1]
    drift = (fit.noise / last.extra.noise).log() * fit.noise_share
    way = torch.linalg.vector_norm(torch.cat([fit.gap, drift * length**0.5], -1), dim=-1, keepdim=True)
    interference = (1 - fit.noise_share).clamp(max=0.999)
    # With many antennas some doubt is left at the optimum. With fewer than 12, nearly any L devices can
    # explain the block, and a wrong fit has no doubt at all.
    doubt = min(antennas / 400, 0.15) if antennas >= 12 else None
    size = way * (antennas * variance).sqrt()
    return Progress(residual - last.residual, size, interference * length / devices, tolerated_doubt=doubt)
