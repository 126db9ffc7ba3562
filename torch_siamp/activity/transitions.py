"""Estimate a chain from counted, or expected, transitions."""

from typing import NamedTuple

import torch
from torch import Tensor


class TransitionCounts(NamedTuple):
    """For each device: steps that began active, that stayed so, that began inactive, and that woke up."""

    active: Tensor
    stayed: Tensor
    inactive: Tensor
    woke: Tensor

    @classmethod
    def of(cls, active: Tensor, both: Tensor, dim: tuple[int, ...]) -> "TransitionCounts":
        """From P(active) (..., J, N) and P(active in a block and the next) (..., J - 1, N)."""
        before, after = active[..., :-1, :], active[..., 1:, :]
        return cls(before.sum(dim), both.sum(dim), (1 - before).sum(dim), (after - both).sum(dim))


def estimate_chain(counts: TransitionCounts, per_device: bool) -> tuple[Tensor, Tensor]:
    """λ and α: two numbers, or one of each for every device."""
    estimate = _shrunk_frequency if per_device else _pooled_frequency
    persistence = estimate(counts.stayed, counts.active)
    activation = estimate(counts.woke, counts.inactive)
    return activation / (activation + 1 - persistence), persistence


def _pooled_frequency(hits: Tensor, trials: Tensor) -> Tensor:
    return (hits.sum() + 0.5) / (trials.sum() + 1)


def _shrunk_frequency(hits: Tensor, trials: Tensor) -> Tensor:
    """Posterior means under a beta prior whose strength maximises the beta-binomial likelihood."""
    hits = hits.clamp(min=0).minimum(trials)
    mean = (hits.sum(-1, keepdim=True) + 0.5) / (trials.sum(-1, keepdim=True) + 1)
    strengths = torch.logspace(0, 4, 13, dtype=hits.dtype, device=hits.device)

    def log_likelihood(strength: Tensor) -> Tensor:
        a, b = strength * mean, strength * (1 - mean)
        posterior = (a + hits).lgamma() + (b + trials - hits).lgamma() - (strength + trials).lgamma()
        return (posterior - a.lgamma() - b.lgamma() + strength.lgamma()).sum(-1, keepdim=True)

    best = strengths[torch.stack([log_likelihood(strength) for strength in strengths]).argmax(0)]
    return (hits + best * mean) / (trials + best)
