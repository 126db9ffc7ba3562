"""The posterior mean where the path gains are not known."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._checks import check_count
from .._records import map_tensors
from ..planes import row_energy, to_planes
from .base import Linearized
from .mean import SATURATED, PosteriorMean, has_mean
from .mixture_levels import Levels, weighted_sums
from .prior import BlockPrior, Prior
from .radial import linearize_radial

_NEPER = math.log(10) / 10
# Devices imagined at every level, so that no share reaches zero.
_IMAGINED = 0.05
# What a block keeps of the earlier ones' counts.
_KEPT = 0.8


class _Posterior(NamedTuple):
    weights: Tensor  # of the levels, were the device active: (K, ..., N), up to `shares` and `total`
    shares: Tensor  # (K, ..., N or 1)
    total: Tensor
    evidence: Tensor
    active: Tensor
    shrinkage: Tensor
    slope: Tensor


class MixtureDenoiser(PosteriorMean):
    """The posterior mean without path gains: an active device's gain is one of a ladder of levels.

    The ladder hangs from the strongest device. Each layer takes one EM step on the share of the devices at
    each level, and each device's own odds over the levels go on to the next block. A `path_gain` is
    optional, and taken as a hint.

    Args:
        levels: how many there are.
        spacing_db: between neighbours. The ladder should reach from the strongest device to the weakest.
        hint_db: the deviation of a given `path_gain` from the truth. None leaves given gains unused.
        forgetting: the probability that a device has another level in the next block. At 1, nothing at all
            is carried between blocks.

    Learnable: `prior_offsets`, as in `MMSEDenoiser`; and `level_offsets`, the logarithm of a factor on all
    levels, and a shift of the log-odds of those above the noise.

    Example:
        >>> from torch_siamp import SIAMP, Scenario
        >>> scenario = Scenario(devices=200, pilot_length=60, blocks=3)
        >>> pilots = scenario.make_pilots()
        >>> net = SIAMP(pilots, MixtureDenoiser(), scenario.activity, 20, side_information="filter")
        >>> net(scenario.sample(pilots).received).active.shape
        torch.Size([1, 3, 200])
    """

    learnable: ClassVar[dict[str, int]] = {"prior_offsets": 2, "level_offsets": 2}
    prior_offsets: Tensor | None
    level_offsets: Tensor | None

    def __init__(
        self, levels: int = 18, spacing_db: float = 5.0, hint_db: float | None = 8.0, forgetting: float = 0.01
    ) -> None:
        super().__init__()
        check_count("levels", levels, 2)
        if not (isinstance(spacing_db, Real) and 0 < spacing_db * (levels - 1) <= 200):
            raise ValueError(
                f"spacing_db must be positive, and {levels} levels span at most 200 dB; got {spacing_db!r}"
            )
        if not (hint_db is None or (isinstance(hint_db, Real) and 0 < hint_db < math.inf)):
            raise ValueError(f"hint_db must be None, or positive and finite, got {hint_db!r}")
        if not (isinstance(forgetting, Real) and 0 < forgetting <= 1):
            raise ValueError(f"forgetting must lie in (0, 1], got {forgetting!r}")
        self.levels, self.spacing_db, self.hint_db, self.forgetting = levels, spacing_db, hint_db, forgetting

    def prior_log_odds(self, prior: Prior) -> Tensor:
        if self.prior_offsets is None:
            return prior.log_odds
        shift, weight = self.prior_offsets.unbind()
        return prior.log_odds + (shift if prior.history is None else shift + weight * prior.history)

    def shrinkage(self, energy: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        return self._posterior(energy, noise_variance, prior).shrinkage

    def shrinkage_and_slope(
        self, energy: Tensor, noise_variance: Tensor, prior: Prior
    ) -> tuple[Tensor, Tensor]:
        return self._posterior(energy, noise_variance, prior)[-2:]

    def radial_evidence(self, energy: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        return self._posterior(energy, noise_variance, prior).evidence

    def linearize(self, planes: Tensor, noise_variance: Tensor, prior: Prior, matrix: bool) -> Linearized:
        energy = row_energy(planes)
        if prior.fitted is None:
            prior = replace(prior, fitted=self._first_levels(energy, prior))
        seen = self._posterior(energy, noise_variance, prior)
        if has_mean(prior) or self._own_forward:
            eta = super().linearize(planes, noise_variance, prior, matrix)
        else:
            eta = linearize_radial(planes, energy, seen.shrinkage, seen.slope, matrix)
        shares = _shares(prior.fitted.counts + _count(seen))
        return eta._replace(fitted=replace(prior.fitted, shares=shares))

    def remember(self, memory: Levels | None, result: Any) -> Levels | None:
        """The `Levels` after this block, in the caller's units."""
        if self.forgetting == 1:
            return None
        prior, unit, step = _rescaled(result.prior), result.prior.unit, self._step
        energy = row_energy(to_planes(result.pseudo_data) / unit)
        noise = (result.device_noise / unit / unit).clamp(min=torch.finfo(unit.dtype).eps ** 2)

        own = self._recalled(energy, replace(prior, memory=memory), noise.mean(-1, keepdim=True))
        fitted = own if prior.fitted is None else prior.fitted
        shares = replace(fitted, likelihood=fitted.shares).raised(
            ((own.top - fitted.top) / step).round(), step
        )
        own = replace(own, shares=shares.shares)
        seen = self._posterior(energy, noise, replace(prior, fitted=self._hinted(own, prior)))
        counts = own.counts + _count(seen)

        # p(u | level) is that of silence or of activity, as the prior has them.
        ratio, odds = noise / (own.log_gains(step).exp() + noise), prior.log_odds
        scaled = energy / noise * (prior.order / prior.antennas)
        logits = torch.logaddexp(prior.order * ratio.log() - ratio * scaled, -odds - scaled)
        likelihood = own.likelihood * (logits - logits.amax(0)).clamp(min=-SATURATED).exp()
        shares = _shares(counts)
        likelihood = likelihood * ((1 - self.forgetting) / (likelihood * shares).sum(0)) + self.forgetting

        new = Levels(own.top + _log_power(unit), shares, counts * min(_KEPT, 1 - self.forgetting), likelihood)
        usable = ((result.noise_variance > 0) & ~result.diverged).unsqueeze(-1)
        old = memory or Levels.blank(torch.zeros_like(new.top), self.levels)
        return map_tensors(lambda now, before: torch.where(usable, now, before), new, old)

    def extra_repr(self) -> str:
        names = ("levels", "spacing_db", "hint_db", "forgetting")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    @property
    def _step(self) -> float:
        return self.spacing_db * _NEPER

    def _first_levels(self, energy: Tensor, prior: Prior) -> Levels:
        return self._hinted(self._recalled(energy, prior), prior)

    def _hinted(self, levels: Levels, prior: Prior) -> Levels:
        if prior.path_gain is None or self.hint_db is None:
            return levels
        return levels.hinted(torch.atleast_1d(prior.path_gain), self.hint_db * _NEPER, self._step)

    def _recalled(self, energy: Tensor, prior: Prior, noise: Tensor | None = None) -> Levels:
        """The memory in this block's units, raised to its strongest device or lowered towards `noise`."""
        least = torch.finfo(energy.dtype).tiny ** 0.5
        strongest = (energy.amax(-1, keepdim=True) / prior.antennas + least).log()
        memory, step = prior.memory, self._step
        if memory is None:
            return Levels.blank(strongest, self.levels)
        if not (
            isinstance(memory, Levels)
            and len(memory.shares) == self.levels
            and memory.top.ndim == energy.ndim
            and memory.likelihood.shape[-1] in (1, energy.shape[-1])
        ):
            raise ValueError("the state must come from a step of this network, on the same batch and devices")
        top = memory.top if prior.unit is None else memory.top - _log_power(prior.unit)
        top = torch.where(memory.counts.sum(0) > 0, top, strongest)
        rungs = ((strongest - top) / step).round()
        lowest = (
            0 if noise is None else (((noise.log() - top) / step).ceil() + (self.levels - 1)).clamp(max=0)
        )
        return replace(memory, top=top).raised(rungs.detach().clamp(min=lowest), step)

    def _posterior(self, energy: Tensor, noise_variance: Tensor, prior: Prior) -> _Posterior:
        """With q = τ²/(γ + τ²) at each level, and q = 1 for silence: g = 1 − E[q], and g′ = Var[q]/τ²."""
        half, levels = prior.order / prior.antennas, prior.fitted
        noise = noise_variance
        if isinstance(prior, BlockPrior):  # as a `BlockResult` has it, in the caller's units
            prior = _rescaled(prior)
            energy, noise = energy / prior.unit / prior.unit, noise / prior.unit / prior.unit
        if levels is None:
            levels = self._first_levels(energy.detach(), prior)
        log_gains, shares = levels.log_gains(self._step), levels.shares
        if self.level_offsets is not None:
            log_gains = log_gains + self.level_offsets[0]
        above = noise.log() - log_gains
        ratio = above.clamp(min=-SATURATED).sigmoid()
        if self.level_offsets is not None:
            shares = shares * (self.level_offsets[1] * (1 - ratio)).exp()
        shares = shares.expand_as(ratio)

        scaled = energy * (half / noise)
        logits = torch.addcmul(prior.order * logsigmoid(above), ratio, scaled, value=-1)
        peak = logits.detach().amax(0)
        weights = logits.sub_(peak).clamp_(min=-SATURATED).exp_()
        weights = weights * levels.likelihood
        total, first, second = weighted_sums(weights, shares, shares * ratio, shares * ratio * ratio)
        (before,) = weighted_sums(levels.likelihood, shares)

        evidence = (total / before).log() + peak + scaled
        active = (evidence + self.prior_log_odds(prior)).clamp(-SATURATED, SATURATED).sigmoid()
        mean = first / total
        wiener = 1 - mean
        spread = torch.addcmul(second / total - mean * mean, 1 - active, wiener * wiener)
        slope = active * spread * (half / noise_variance)
        return _Posterior(weights, shares, total, evidence, active, active * wiener, slope)


def _count(seen: _Posterior) -> Tensor:
    """The expected number of active devices at each level, (K, ..., 1)."""
    each = seen.active / seen.total
    if seen.shares.shape[-1] > 1:
        return (seen.weights * seen.shares * each).sum(-1, keepdim=True)
    return (each.unsqueeze(-2) @ seen.weights.movedim(0, -1)).movedim(-1, 0) * seen.shares


def _shares(counts: Tensor) -> Tensor:
    counts = counts + _IMAGINED
    return counts / counts.sum(0)


def _log_power(unit: Tensor) -> Tensor:
    return 2 * unit.log().mean(-1, keepdim=True)


def _rescaled(prior: Any) -> Any:
    return BlockPrior.of(prior, prior.unit, prior.antennas, prior.field).rescaled
