"""Sums and histograms of a receiver's output, in memory that does not grow with the run.

A tally maps names to arrays (sequences or groups, slices, bins). The slices are the blocks, or the layers.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..result import Result
from ..simulation import Draw
from .metrics import block_energy

Tally = dict[str, NDArray[np.float64]]

# Sequences are dealt into this many groups, and intervals resample the groups.
GROUPS = 64
# Scores are binned evenly in asinh(score), and block NMSE in dB.
SCORE_REACH, SCORE_BINS = 10.0, 1000
NMSE_LOW, NMSE_STEP, NMSE_BINS = -150.0, 0.2, 1000
SUMS = (
    *("blocks", "nonempty_blocks", "error", "energy", "nmse_db", "noise_variance"),
    *("active", "inactive", "misses", "false_alarms", "unconverged", "diverged"),
)


def tally_batch(result: Result, draw: Draw, first_block: int) -> Tally:
    """One row for each sequence of the batch."""
    tally = _slices(result.channels, result.noise_variance, result.score, draw.channels, draw.active)
    tally["statistic"] = _score_histogram(result.statistic, draw.active)
    decisions = (~result.active & draw.active).sum(-1), (result.active & ~draw.active).sum(-1)
    tally["sums"][..., SUMS.index("misses") :] = torch.stack(
        [*decisions, ~result.converged, result.diverged], -1
    )
    named = {f"block/{name}": values for name, values in tally.items()}
    if (layers := result.layers) is not None:
        pooled = []
        for layer in zip(layers.channels, layers.noise_variance, layers.score, strict=True):
            each = _slices(*(values[:, first_block - 1 :] for values in (*layer, draw.channels, draw.active)))
            pooled.append({name: values.sum(1) for name, values in each.items()})
        named |= {f"layer/{name}": torch.stack([layer[name] for layer in pooled], 1) for name in pooled[0]}
    return {name: values.cpu().numpy() for name, values in named.items()}


def add(total: Tally, batch: Tally, first_sequence: int) -> None:
    for name, rows in batch.items():
        groups = total.setdefault(name, np.zeros((GROUPS, *rows.shape[1:])))
        for sequence, row in enumerate(rows, first_sequence):
            groups[sequence % GROUPS] += row


def _slices(
    estimate: Tensor, variance: Tensor, score: Tensor, channels: Tensor, active: Tensor
) -> dict[str, Tensor]:
    error, energy = block_energy(estimate - channels), block_energy(channels)
    nonempty = energy > 0
    nmse = torch.where(nonempty, 10 * torch.log10(error / energy), 0).clamp(min=NMSE_LOW)
    sums = [
        torch.ones_like(error),
        nonempty,
        error,
        energy,
        nmse,
        variance,
        active.sum(-1),
        (~active).sum(-1),
    ]
    sums += [torch.zeros_like(error)] * (len(SUMS) - len(sums))
    place = ((nmse - NMSE_LOW) / NMSE_STEP).long().clamp(0, NMSE_BINS - 1)
    return {
        "sums": torch.stack([values.double() for values in sums], -1),
        "score": _score_histogram(score, active),
        "nmse": torch.nn.functional.one_hot(place, NMSE_BINS).int() * nonempty.unsqueeze(-1),
    }


def _score_histogram(score: Tensor, active: Tensor) -> Tensor:
    """The inactive devices' bins, then the active ones'."""
    position = (score.asinh() + SCORE_REACH) * (SCORE_BINS / (2 * SCORE_REACH))
    place = position.clamp(0, SCORE_BINS - 1).long() + SCORE_BINS * active
    counts = torch.zeros(*score.shape[:-1], 2 * SCORE_BINS, dtype=torch.int32, device=score.device)
    return counts.scatter_add_(-1, place, torch.ones_like(place, dtype=torch.int32))
