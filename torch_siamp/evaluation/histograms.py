"""Histograms of scores that owe nothing to the scores' units or offset."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

SCORE_BINS = 1000
_ABOVE, _BELOW = 200, 50  # edges that reach out from what the first batch showed


def choose_edges(score: NDArray, active: NDArray[np.bool_]) -> Array:
    """The edges between the bins, from a sample of scores.

    Most lie at the sample's own ranks, densest in the tails that false alarms and misses come from. The rest
    spread out from its ends, for later batches that look different, as when a block stalls.
    """
    off, on = (np.sort(score[kind & np.isfinite(score)]).astype(np.float64) for kind in (~active, active))
    anchors = np.unique(np.concatenate([_ranked(off[::-1], 200), _ranked(on, 100)]))
    anchors = anchors if len(anchors) else np.zeros(1)
    if len(anchors) == 1:  # nothing shows the scale
        reach = np.geomspace(1e-30, 1e30, SCORE_BINS // 2 - 1)
        edges = np.concatenate([anchors - reach, anchors, anchors + reach])
    else:
        gaps, span = len(anchors) - 1, anchors[-1] - anchors[0]
        places = np.linspace(0, gaps, (SCORE_BINS - 2 - _ABOVE - _BELOW) // gaps * gaps + 1).round(9)
        top = off[-1] if len(off) else anchors[0]
        spread = (top - off[len(off) // 2] if len(off) else 0) or np.diff(anchors).min()
        edges = np.concatenate(
            [
                np.interp(places, np.arange(len(anchors)), anchors),
                top + np.geomspace(spread / 100, span * 1000, _ABOVE),
                anchors[0] - np.geomspace(spread / 100, span * 1000, _BELOW),
            ]
        )
    return np.pad(np.sort(edges), (0, SCORE_BINS - 1 - len(edges)), constant_values=np.finfo(float).max)


def count(score: NDArray, active: NDArray[np.bool_], edges: Array) -> Array:
    """For each row of (B, ·), the inactive devices' bins and then the active ones'."""
    place = np.searchsorted(edges, score) + SCORE_BINS * active
    return np.stack([np.bincount(row, minlength=2 * SCORE_BINS) for row in place]).astype(np.float64)


def missed(histograms: Array, weights: Array, false_alarms: list[float]) -> Array:
    """P_MD at each P_FA, for each row of `weights` over the histograms. It interpolates within a bin."""
    counts = histograms.reshape(-1, 2, SCORE_BINS)
    below = np.pad(counts[..., counts.any((0, 1))].cumsum(-1), ((0, 0), (0, 0), (1, 0)))
    kept = 1 - np.array(false_alarms)
    offs, ons = weights @ below[:, 0], weights @ below[:, 1]
    found = np.stack([np.interp(kept * off[-1], off, on) for off, on in zip(offs, ons, strict=True)])
    return np.where((offs[:, -1:] > 0) & (ons[:, -1:] > 0), found / np.maximum(ons[:, -1:], 1), np.nan)


def _ranked(values: Array, number: int) -> Array:
    """At most `number` of the sorted `values`: evenly spaced ones, and ever more towards the first."""
    if len(values) <= number:
        return values
    ranks = np.geomspace(1, len(values), 2 * number // 3), np.linspace(1, len(values), number // 3)
    return values[np.concatenate(ranks).round().astype(int) - 1]
