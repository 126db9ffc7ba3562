"""Train the recurrent predictor on a trace, with no signal and no layers."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from .._inputs import as_activity
from ..activity import Chain, MarkovActivity

_FEWEST_BLOCKS = 24
# A batch: this many runs of blocks, of this length, for this many devices.
_RUNS, _LENGTH, _DEVICES = 4, 48, 96
# The most of the held-out end that is looked at: recordings, blocks and devices.
_CHECKED = (3, 128, 768)
_CHECKS = 5
_LEARNING_RATE, _DECAY = 0.02, 0.05
# The standard errors by which the held-out loss must beat the chain's.
_CLEARLY = 3.0
# How many deviations of its evidence lie between a device's activity and its silence is log-normal:
# the mean, and the spreads over runs and over devices.
_APART = (1.6, 0.6, 0.6)


class _Batch(NamedTuple):
    device: Tensor  # the indices of n devices
    chain: Chain  # theirs
    truth: Tensor  # (T, R, n)
    belief: Tensor  # in all but the last block
    load: Tensor


def as_trace(trace: Any, activity: MarkovActivity | None) -> Tensor:
    """Boolean (recordings, J, N), on the CPU."""
    active = as_activity("trace", trace).cpu()
    if active.ndim < 2 or active.shape[-2] < _FEWEST_BLOCKS or active.numel() == 0:
        raise ValueError(
            f"trace must have shape (..., J, N) with J ≥ {_FEWEST_BLOCKS}, got {tuple(active.shape)}; "
            'for a shorter one, use MarkovActivity.fit and "filter"'
        )
    if activity is not None and not (
        isinstance(activity, MarkovActivity) and activity.rate.shape in ((), (1,), active.shape[-1:])
    ):
        raise ValueError(
            f"activity must be a MarkovActivity with one rate, or one for each of the trace's "
            f"{active.shape[-1]} devices; got {activity!r}"
        )
    return active.reshape(-1, *active.shape[-2:]).bool()


def fit_to_trace(
    predictor: Any, chain: Chain, active: Tensor, steps: int, progress: Callable[[], Any] | None
) -> None:
    """Leave in `predictor` the weights that did best on the held-out end of `active`, drawing globally."""
    recordings, blocks, devices = active.shape
    held = min(blocks // 6, _CHECKED[1])
    length = min(_LENGTH, (blocks - held) // 2)
    shares = active.sum(-1, keepdim=True) / devices

    def draw(recording: Tensor, block: Tensor, device: Tensor) -> _Batch:
        """Runs of blocks `block` (T, R) in `recording` (R,)."""
        own = Chain(chain.rate.expand(devices)[device], chain.memory.expand(devices)[device])
        truth = active[recording.unsqueeze(-1), block.unsqueeze(-1), device].float()
        belief = _as_received(truth, own)
        share = shares[recording, block[:-1]] + (belief - truth[:-1]).mean(-1, keepdim=True)
        return _Batch(device, own, truth, belief, predictor.recurrence.load(share.relu(), chain))

    def losses(batch: _Batch) -> Tensor:
        """The cross-entropy of each block, (T, R)."""
        traits, recurrence = predictor.traits.expand(devices, -1)[batch.device], predictor.recurrence
        first = recurrence.start(batch.chain, batch.truth.shape[1:])
        later = recurrence(first, batch.belief, batch.load, batch.chain, traits)
        start, rest = (recurrence.predict(state, batch.chain, traits) for state in (first, later))
        odds = torch.cat([start[None], rest])
        return binary_cross_entropy_with_logits(odds, batch.truth, reduction="none").mean(-1)

    end, sample = (
        torch.arange(blocks - held - length, blocks)[:, None],
        torch.randperm(devices)[: _CHECKED[2]],
    )
    checked = [
        draw(recording, end, sample) for recording in torch.randperm(recordings)[: _CHECKED[0]].split(1)
    ]

    @torch.no_grad()
    def held_out() -> Tensor:
        return torch.cat([losses(batch)[length:, 0] for batch in checked])

    optimizer = torch.optim.AdamW(predictor.parameters(), _LEARNING_RATE, weight_decay=_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    plain, best, kept = held_out(), 0.0, copy.deepcopy(predictor.state_dict())
    for step in range(1, steps + 1):
        block = torch.randint(blocks - held - length + 1, (_RUNS,)) + torch.arange(length)[:, None]
        batch = draw(torch.randint(recordings, (_RUNS,)), block, torch.randperm(devices)[:_DEVICES])
        optimizer.zero_grad()
        losses(batch).mean().backward()
        torch.nn.utils.clip_grad_norm_(predictor.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        if step % math.ceil(steps / _CHECKS) == 0 or step == steps:
            gain = plain - held_out()
            if gain.mean() > max(best, _CLEARLY * float(gain.std()) / math.sqrt(len(gain))):
                best, kept = float(gain.mean()), copy.deepcopy(predictor.state_dict())
        if progress is not None:
            progress()
    optimizer.zero_grad()
    predictor.load_state_dict(kept)
    if not best:
        warnings.warn(
            "the recurrent predictor found nothing in the trace beyond its Markov chain, so it acts as the "
            "filter; a longer trace may show more",
            stacklevel=3,
        )


def _as_received(truth: Tensor, chain: Chain) -> Tensor:
    """The filter's beliefs in all but the last block of `truth` (T, R, n), from evidence of mixed quality.

    A predictor that has seen only certainties misreads the doubts of a real receiver.
    """
    runs, devices = truth.shape[1:]
    apart = (_APART[0] + _APART[1] * torch.randn(runs, 1) + _APART[2] * torch.randn(runs, devices)).exp()
    evidence = apart * (apart * (truth - 0.5) + torch.randn_like(truth))
    return chain.beliefs_before(evidence.transpose(0, 1), chain.rate.expand(runs, -1)).transpose(0, 1)[1:]
