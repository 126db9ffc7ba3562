"""A Kalman filter for channels that are seen only now and then, and that fade at an unknown rate.

Channels are `planes`, at unit mean power. Values for each device are (..., N), and for each of the K laws
(K, ..., N).
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..planes import row_energy

# It keeps logarithms, quotients and their derivatives finite in single precision.
TINY = 1e-15
# A law is never this much less likely than a device's best, and each sighting discounts the earlier ones.
# A device that changes its pace is then followed within a few sightings.
_WORST_FIT, _DISCOUNT = -10.0, 0.1
# The shares that the laws start with count as this many devices.
_PSEUDO_DEVICES = 1.0
# Log-odds beyond this are certainty.
SURE = 30.0


@dataclass(frozen=True)
class Track:
    """What is known of each device's channel.

    Attributes:
        mean: of the channel when it was last seen.
        variance: of each entry about `mean`.
        age: blocks since then.
        seen: the probability that it has been seen at all.
        fit: the log-likelihood of each law, (K, ..., N).
    """

    mean: Tensor
    variance: Tensor
    age: Tensor
    seen: Tensor
    fit: Tensor

    @classmethod
    def blank(cls, like: Tensor, laws: int) -> "Track":
        zeros = torch.zeros_like(like)
        return cls(zeros[None, None], zeros + 1, zeros, zeros, zeros.expand(laws, *zeros.shape))


torch.export.register_dataclass(Track, serialized_type_name="torch_siamp.Track")


class Sighting(NamedTuple):
    """A block's pseudo-data, the variance of its noise, the log-odds of activity, and a bound on those."""

    pseudo_data: Tensor
    noise: Tensor
    odds: Tensor
    ceiling: Tensor


class Forecast(NamedTuple):
    """With probability `trust` the channel is CN(mean, variance·I), and otherwise a fresh one."""

    mean: Tensor
    variance: Tensor
    trust: Tensor


class Laws(NamedTuple):
    """K ways to fade. The correlation over d blocks is exp(−linear·d − quadratic·d²).

    Attributes:
        hold: the probability that a channel follows the law from one sighting to the next, and does not jump.
        shares: of the devices, before any is seen.
    """

    linear: Tensor
    quadratic: Tensor
    hold: Tensor
    shares: Tensor

    def loss(self, age: Tensor) -> Tensor:
        """1 less the correlation."""
        return -(torch.addcmul(self.linear, self.quadratic, age) * -age).clamp(min=-20).expm1()


def weigh_laws(fit: Tensor, shares: Tensor) -> Tensor:
    """The probability that a device follows each law."""
    weights = fit.exp() * shares
    return weights / weights.sum(0)


def learn_shares(fit: Tensor, shares: Tensor, laws: Laws, steps: int) -> Tensor:
    """EM for the share of the cell's devices that follow each law, (K, ..., 1)."""
    likelihood = fit.exp()
    for _ in range(steps):
        ratios = likelihood / (likelihood * shares).sum(0)
        # What a device gives to all laws alike would only slow the steps: it leaves the fixed point as it is.
        counts = shares * (ratios - ratios.amin(0)).sum(-1, keepdim=True) + _PSEUDO_DEVICES * laws.shares
        shares = counts / counts.sum(0)
    return shares


def forecast(track: Track, weights: Tensor, laws: Laws) -> Forecast:
    """The next block's channel."""
    held = weights * laws.hold + TINY
    trust = held.sum(0)
    mean, variance = _faded(track, *_moments(held / trust, laws.loss(track.age + 1)))
    return Forecast(mean, variance, trust.clamp(max=1) * track.seen)


def observe(track: Track, weights: Tensor, laws: Laws, sighting: Sighting, as_fresh: bool = False) -> Track:
    """The track after one more block. Its active and silent branches are merged by their moments.

    With `as_fresh` the sighting's odds are those of a fresh channel, and the track's own word is added.
    """
    pseudo_data, noise, odds, ceiling = sighting
    loss, hold = laws.loss(track.age + 1), laws.hold * track.seen
    followed = hold * _against_fresh(track, loss, sighting).clamp(-SURE, SURE).exp()
    likelihood = followed + (1 - hold + TINY)  # of each law, over that of a fresh channel
    average = (weights * likelihood).sum(0)
    active = (odds + average.log() if as_fresh else odds).minimum(ceiling).clamp(-SURE, SURE).sigmoid()
    silent = 1 - active
    fit = (1 - _DISCOUNT * active) * track.fit + (silent + TINY + likelihood * (active / average)).log()

    posterior = weights * followed / average
    fresh = (weights * (1 - hold)).sum(0) / average  # A fresh channel has lost all.
    first, second = _moments(posterior, loss)
    mean, variance = _faded(track, first + fresh, second + fresh)
    pull = noise / (variance + noise)
    mean, variance = torch.lerp(pseudo_data, mean, pull), variance * pull

    seen = active + silent * track.seen
    share = active / seen
    apart = share * (1 - share) * row_energy(mean - track.mean) / len(mean[0])
    return Track(
        torch.lerp(track.mean, mean, share),
        torch.lerp(track.variance, variance, share) + apart,
        (1 - share) * (track.age + 1),
        seen,
        (fit - fit.amax(0)).clamp(min=_WORST_FIT),
    )


def fresh_evidence(sighting: Sighting) -> Tensor:
    """The log-likelihood of a fresh channel against silence."""
    pseudo_data, noise = sighting[:2]
    parts, antennas = pseudo_data.shape[:2]
    pull = noise / (1 + noise)
    return torch.add(row_energy(pseudo_data) / noise / (1 + noise), pull.log(), alpha=antennas) * (parts / 2)


def _against_fresh(track: Track, loss: Tensor, sighting: Sighting) -> Tensor:
    """The log-likelihood of an active device's pseudo-data under each law, less that of a fresh channel."""
    pseudo_data, noise = sighting[:2]
    step, (parts, antennas) = pseudo_data - track.mean, pseudo_data.shape[:2]
    # ‖u − ρ·m‖² is expanded about ρ = 1, where it is smallest, so that nothing large cancels.
    along = torch.addcmul(2 * (step * track.mean).sum((0, 1)), loss, row_energy(track.mean))
    miss = torch.addcmul(row_energy(step), loss, along)
    spread = torch.addcmul(track.variance + noise, loss * (2 - loss), 1 - track.variance).clamp(min=TINY)
    fresh = torch.add(row_energy(pseudo_data) / (1 + noise), noise.log1p(), alpha=antennas)
    return (fresh - torch.add(miss / spread, spread.log(), alpha=antennas)) * (parts / 2)


def _moments(weights: Tensor, loss: Tensor) -> tuple[Tensor, Tensor]:
    weighted = weights * loss
    return weighted.sum(0), (weighted * loss).sum(0)


def _faded(track: Track, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """m ← ρ·m and v ← ρ²·v + 1 − ρ², averaged over a 1 − ρ with these two moments."""
    scatter = (second - first * first).clamp(min=0) * row_energy(track.mean) / len(track.mean[0])
    variance = torch.addcmul(track.variance + scatter, 2 * first - second, 1 - track.variance)
    return (1 - first) * track.mean, variance.clamp(min=TINY)
