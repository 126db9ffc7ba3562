"""The paper's detector."""

import torch
from scipy.special import gammainccinv
from torch import Tensor
from torch.special import gammaincc

from ..planes import row_energy, to_planes
from ..result import Result
from .base import Detector


class EnergyDetector(Detector):
    """A device is active if ‖u‖ > l.

    Args:
        false_alarm: l follows τ, so that white noise of variance τ² passes it with this probability.
        threshold: an absolute l, in the units of the pseudo-data, in place of that.
    """

    def __init__(self, false_alarm: float = 0.01, threshold: float | None = None) -> None:
        super().__init__(false_alarm, threshold)
        if threshold is not None and threshold <= 0:
            raise ValueError(f"threshold is a level of ‖pseudo_data‖ and must be positive, got {threshold!r}")

    def forward(self, result: Result) -> Tensor:
        if self.threshold is not None:
            return row_energy(to_planes(result.pseudo_data) / self.threshold) > 1
        order, share = null_law(result)
        if torch.compiler.is_compiling():  # SciPy cannot be traced
            statistic = share * result.statistic.detach()
            return gammaincc(statistic.new_full((), order), statistic) < self.false_alarm
        return result.statistic > float(gammainccinv(order, self.false_alarm)) / share

    def false_alarm_rate(self, result: Result, noise_variance: Tensor) -> Tensor:
        if self.threshold is None:
            return super().false_alarm_rate(result, noise_variance)
        order, share = null_law(result)
        level = (self.threshold / noise_variance.detach().sqrt()).square().clamp(max=1e6)
        return gammaincc(level.new_full((), order), share * level)


def null_law(result: Result) -> tuple[float, float]:
    """For a silent device in white noise, `statistic` times the second is gamma with the first as shape."""
    share = 1.0 if result.pseudo_data.is_complex() else 0.5
    return share * result.pseudo_data.shape[-1], share
