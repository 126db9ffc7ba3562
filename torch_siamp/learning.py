"""Learn the activity chain and the path gains from the received signal, by expectation-maximisation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._checks import check_count
from ._inputs import as_path_gain, as_received
from .activity import Chain, MarkovActivity, log_odds
from .activity.transitions import TransitionCounts, estimate_chain
from .denoisers import MMSEDenoiser, Prior, SoftThresholdDenoiser
from .network import SIAMP
from .result import Result

__all__ = ["Statistics", "learn_statistics"]

ROUNDS = 6
# Updates of the chain for each run of the receiver, which costs far more.
_CHAIN_UPDATES = 3
# The distribution of gains over the cell is learned on this many levels, evenly spaced in dB.
_LEVELS, _LEVEL_UPDATES = 32, 10


@dataclass(frozen=True)
class Statistics:
    """What `SIAMP` must be told: `activity` when it is built, and `path_gain` (..., N) when it is called."""

    activity: MarkovActivity
    path_gain: Tensor


@torch.no_grad()
def learn_statistics(
    pilots: Any,
    received: Any,
    path_gain: Any = None,
    *,
    activity: MarkovActivity | None = None,
    per_device: bool = False,
    rounds: int = ROUNDS,
    num_layers: int = 60,
    progress: Callable[[], object] | None = None,
    field: str | None = None,
) -> Statistics:
    """Learn whichever of `activity` and `path_gain` is not given.

    Each round runs the smoothing MMSE receiver with the current statistics, and refits them to its
    pseudo-data. Unknown gains start from the soft-threshold receiver, which needs none.

    Args:
        pilots: as for `SIAMP`.
        received: Y, complex (..., J, L, M). Leading axes are separate cells: each gets its own gains and
            per-device chains, while a shared chain is fitted to them all.
        path_gain: γ, (N,) or (..., N), if known.
        activity: the chain, if known.
        per_device: one λ and α for each device, drawn towards the common values where data is short.
        rounds: runs of the receiver.
        num_layers: its depth.
        progress: called after each round.
        field: "real" for real pilots, channels and noise. An operator knows its own.

    Example:
        >>> from torch_siamp import Scenario
        >>> scenario = Scenario(devices=200, pilot_length=80, blocks=20, activity_rate=0.2)
        >>> pilots = scenario.make_pilots()
        >>> learned = learn_statistics(pilots, scenario.sample(pilots, 2).received, rounds=3, num_layers=20)
        >>> round(float(learned.activity.rate), 1)
        0.2
    """
    check_count("rounds", rounds)
    chain = MarkovActivity(0.1, 0.1) if activity is None else activity
    field = field or getattr(pilots, "field", "complex")
    start = SIAMP(pilots, SoftThresholdDenoiser(), chain, num_layers, side_information="none", field=field)
    operator = start.pilots
    received = as_received("received", received, operator.shape[0], operator.device, blocks=True, field=field)
    if not received.any():
        raise ValueError("received is all zero, so there is nothing to learn from")
    if path_gain is None:
        result = start(received)
        gain = _fit_gains(result, None, _device_noise(result, operator.norms))
    else:
        gain = as_path_gain(path_gain, (*received.shape[:-3], operator.shape[1]), operator.device)
    for index in range(rounds):
        net = SIAMP(
            operator,
            MMSEDenoiser(),
            chain,
            num_layers,
            side_information="smooth",
            tolerance=0.01,
            field=field,
        )
        result = net(received, gain)
        noise = _device_noise(result, operator.norms)
        evidence = _evidence(result, gain.unsqueeze(-2) / noise)
        if activity is None:
            # Devices are told apart last: early errors of the receiver would pass for their habits.
            for _ in range(_CHAIN_UPDATES):
                chain = _fit_chain(evidence, chain, per_device and 2 * (index + 1) >= rounds)
        if path_gain is None:
            gain = _fit_gains(result, result.score - evidence, noise)
        if progress:
            progress()
    return Statistics(chain, gain)


class GainTally:
    """Each device's gain as results with a likelihood show it: its mean power while it is active."""

    def __init__(self) -> None:
        self._sums: Tensor | None = None

    def add(self, result: Result) -> None:
        """Count further blocks, (J, N, M)."""
        belief = result.score.detach().cpu().double().sigmoid() * (
            result.active.cpu() & (result.score.cpu() > 0)
        )
        power = result.channels.detach().cpu().abs().double().square().mean(-1)
        sums = torch.stack([belief.sum(0), (belief * power).sum(0)])
        self._sums = sums if self._sums is None else self._sums + sums

    def path_gain(self) -> Tensor:
        """(N,). A device that was never seen gets the median of the others, or 0 if none was."""
        assert self._sums is not None
        blocks, energy = self._sums
        gain, seen = energy / blocks, blocks > 0
        return gain.where(seen, _median(gain[seen]) if seen.any() else 0)


def _device_noise(result: Result, norms: Tensor) -> Tensor:
    """The variance of the noise in each device's pseudo-data, (..., J, N)."""
    overall = result.noise_variance.double().unsqueeze(-1) / norms**2
    # With coupled pilots each group has its own, which only the statistic shows.
    energy = result.pseudo_data.abs().double().square().sum(-1)
    return torch.where(result.statistic > 0, energy / result.statistic, overall).clamp(
        min=1e-12 * overall.max()
    )


def _evidence(result: Result, snr: Tensor) -> Tensor:
    """log p(u | active) − log p(u | inactive) at γ/τ² = `snr`, (..., J, N); 0 in blocks that diverged."""
    one = torch.ones((), device=snr.device)
    field = "complex" if result.channels.is_complex() else "real"
    prior = Prior(one, result.channels.shape[-1], snr.to(result.statistic.dtype), field=field)
    return MMSEDenoiser().radial_evidence(result.statistic, one, prior) * ~result.diverged.unsqueeze(-1)


def _fit_chain(evidence: Tensor, activity: MarkovActivity, per_device: bool) -> MarkovActivity:
    """One Baum-Welch update."""
    evidence = evidence.double()
    chain = Chain.of(activity.to(evidence.device), evidence.dtype)
    before, after = chain.neighbours(evidence, chain.rate.expand_as(evidence[..., 0, :]))
    chain = chain.over_blocks()
    predicted = chain.predict(before)
    active = torch.sigmoid(
        log_odds(predicted) + log_odds(chain.predict(after)) - log_odds(chain.rate) + evidence
    )
    if evidence.shape[-2] == 1:  # no transitions to count
        rate = (active.sum() + 0.5) / (active.numel() + 1)
        return MarkovActivity(rate, rate)
    # Given that a block is active, the one before it depends on the past alone.
    both = (active * before * chain.predict(torch.ones_like(before)) / predicted)[..., 1:, :]
    return MarkovActivity(*estimate_chain(TransitionCounts.of(active, both, dim=(-2,)), per_device))


def _fit_gains(result: Result, prior: Tensor | None, noise: Tensor) -> Tensor:
    """Each device's posterior mean of log γ, under a distribution of gains fitted to its cell.

    A device that was never seen active thus gets a gain typical of the cell.
    """
    odds = log_odds(result.score.new_full((), 0.1)) if prior is None else prior
    power = result.pseudo_data.abs().double().square().mean(-1)
    top = power.amax((-2, -1)).log()
    bottom = _median(noise.flatten(-2)).log().clamp(top - 30, top - 1)
    steps = torch.linspace(0, 1, _LEVELS, dtype=top.dtype, device=top.device)
    levels = torch.lerp(bottom[..., None, None], top[..., None, None], steps)  # (..., 1, K)

    def log_likelihood(level: Tensor) -> Tensor:
        evidence = _evidence(result, level.exp().unsqueeze(-1) / noise).double()
        return torch.nn.functional.softplus(odds + evidence).sum(-2)

    likelihood = torch.stack([log_likelihood(level) for level in levels.unbind(-1)], dim=-1)  # (..., N, K)
    posterior = likelihood.softmax(-1)
    for _ in range(_LEVEL_UPDATES):
        posterior = (likelihood + (posterior.mean(-2, keepdim=True) + 1e-6).log()).softmax(-1)
    return (posterior * levels).sum(-1).exp()


def _median(values: Tensor) -> Tensor:
    """`torch.median` along an axis is refused under deterministic CUDA."""
    return values.sort(-1).values[..., (values.shape[-1] - 1) // 2]
