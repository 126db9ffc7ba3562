"""From a block's last iterate to decisions and flags."""

import math
from dataclasses import dataclass

import torch
from scipy.special import gammainccinv
from torch import Tensor
from torch.special import gammaincc

from ._checks import check_choice, check_probability
from .layers import Iterate

DETECTORS = ("energy", "posterior")

# A block has diverged when τ² ends this many times above the received power.
_BLOW_UP = 10.0
# A block is still moving while its residual changes by more than this share of τ a layer.
MOVING = 0.1
# (N/L)·⟨η′⟩ is the share of τ² that is interference. Above this, with this share of the active devices
# in doubt, a block has stalled. Without a likelihood there is no doubt to measure, and the limit is 1.
_STALLED_LOAD, _STALLED_DOUBT = 0.7, 0.05


@dataclass(frozen=True)
class Detector:
    kind: str
    false_alarm: float
    threshold: float | None

    def __post_init__(self) -> None:
        check_choice("detector", self.kind, DETECTORS)
        check_probability("false_alarm", self.false_alarm)
        if self.threshold is not None and not math.isfinite(self.threshold):
            raise ValueError(f"threshold must be a finite number, got {self.threshold!r}")
        if self.kind == "energy" and self.threshold is not None and self.threshold <= 0:
            raise ValueError(
                f"threshold is a level of ‖pseudo_data‖ and must be positive, got {self.threshold!r}"
            )

    def __call__(self, score: Tensor, statistic: Tensor, tau: Tensor, antennas: int) -> Tensor:
        """`tau` is each device's noise level in the caller's units."""
        if self.kind == "posterior":
            return score > (self.threshold or 0.0)
        if self.threshold is not None:
            return statistic.sqrt() * tau > self.threshold
        if torch.compiler.is_compiling():  # SciPy cannot be traced
            return gammaincc(statistic.new_full((), antennas), statistic.detach()) < self.false_alarm
        return statistic > float(gammainccinv(antennas, self.false_alarm))

    def false_alarm_rate(self, noise_variance: Tensor, antennas: int) -> Tensor:
        """ς of Theorem 1, for τ² in the pseudo-data's units."""
        if self.threshold is None:
            return torch.full_like(noise_variance, self.false_alarm)
        level = (self.threshold / noise_variance.detach().sqrt()).square().clamp(max=1e6)
        return gammaincc(level.new_full((), antennas), level)


def has_diverged(iterate: Iterate, start: Iterate) -> Tensor:
    return ~(iterate.noise_variance <= _BLOW_UP * start.noise_variance)  # true for NaN too


def has_stalled(iterate: Iterate, log_odds: Tensor | None) -> Tensor:
    load = iterate.divergence * (iterate.channels.shape[-1] / iterate.residual.shape[-1])
    if log_odds is None:
        return load > 1
    active = torch.sigmoid(log_odds)
    doubt = (active * (1 - active)).sum(-1, keepdim=True)
    return (load > _STALLED_LOAD) & (doubt > _STALLED_DOUBT * active.sum(-1, keepdim=True))
