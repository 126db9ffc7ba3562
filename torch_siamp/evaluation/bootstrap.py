"""From tallies to metrics with 95% intervals, by resampling whole sequences."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, stdtrit

from .histograms import missed
from .tally import GROUPS, NMSE_LOW, NMSE_STEP, SUMS, Tally

Array = NDArray[np.float64]

CURVE_FALSE_ALARMS = [float(f"{10 ** (-step / 5):.3g}") for step in range(20, 0, -1)]
_REPLICATES = 500
_COMPARED = ("p_md", "p_md_statistic", "pooled_nmse_db", "median_nmse_db", "mean_nmse_db")
_OF_LAYERS = ("p_md", "pooled_nmse_db", "median_nmse_db", "mean_nmse_db", "noise_variance")
_COUNTS = ("blocks", "active", "inactive", "misses", "false_alarms", "unconverged", "diverged")


def summarize(
    tallies: Mapping[str, Tally], sequences: int, false_alarm: float, first_block: int, reference: str
) -> dict[str, Any]:
    """Every receiver's metrics. All share the resampling, so their differences are paired."""
    groups = min(sequences, GROUPS)
    draws = np.random.default_rng(0).multinomial(groups, np.full(groups, 1 / groups), _REPLICATES)
    weights = np.vstack([np.ones(groups), draws])  # row 0 is the sample itself

    def select(tally: Tally, scope: str, part: slice) -> dict[str, Array]:
        named = {name.split("/")[1]: rows for name, rows in tally.items() if name.startswith(scope)}
        return {name: rows[:groups, part].sum(1) for name, rows in named.items()}

    def series(tally: Tally, scope: str) -> list[dict[str, Array]]:
        slices = (slice(index, index + 1) for index in range(tally[f"{scope}/sums"].shape[1]))
        return [_metrics(select(tally, scope, part), weights, false_alarm) for part in slices]

    def report(found: dict[str, Array], base: dict[str, Array] | None = None) -> dict[str, Any]:
        if base is not None:
            with np.errstate(invalid="ignore"):  # an undefined metric stays undefined
                found = found | {f"{name}_difference": found[name] - base[name] for name in _COMPARED}
        return {name: _interval(values, groups) for name, values in found.items()}

    pooled = slice(first_block - 1, None)
    overall = {
        label: _metrics(
            select(tally, "block", pooled) | select(tally, "pool", slice(None)), weights, false_alarm
        )
        for label, tally in tallies.items()
    }
    by_block = {label: series(tally, "block") for label, tally in tallies.items()}
    summary = {}
    for label, tally in tallies.items():
        totals = dict(zip(SUMS, tally["block/sums"][:, pooled].sum((0, 1)), strict=True))
        layers = series(tally, "layer") if "layer/sums" in tally else []
        summary[label] = {
            "counts": {name: None if np.isnan(totals[name]) else int(totals[name]) for name in _COUNTS},
            "overall": report(overall[label], overall[reference]),
            "by_block": [report(*pair) for pair in zip(by_block[label], by_block[reference], strict=True)],
            "by_layer": [report({k: layer[k] for k in _OF_LAYERS}) for layer in layers],
        }
    return summary


def _metrics(grouped: dict[str, Array], weights: Array, false_alarm: float) -> dict[str, Array]:
    sums = dict(zip(SUMS, (weights @ grouped["sums"]).T, strict=True))
    found: dict[str, Array] = {}
    levels, unknown = [false_alarm, *CURVE_FALSE_ALARMS], np.full_like(sums["blocks"], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, suffix in (("score", ""), ("statistic", "_statistic")):
            curve = missed(grouped[name], weights, levels) if name in grouped else np.outer(unknown, levels)
            found |= {f"p_md{suffix}": curve[:, 0], f"curve{suffix}": curve[:, 1:]}
        median = _median_bin(grouped["nmse"], weights) if "nmse" in grouped else unknown
        found["pooled_nmse_db"] = 10 * np.log10(sums["error"] / sums["energy"])
        found["median_nmse_db"] = NMSE_LOW + NMSE_STEP * median
        found["mean_nmse_db"] = sums["nmse_db"] / sums["nonempty_blocks"]
        found["noise_variance"] = sums["noise_variance"] / sums["blocks"]
        found["detector_p_md"] = sums["misses"] / sums["active"]
        found["detector_p_fa"] = sums["false_alarms"] / sums["inactive"]
        found["unconverged"] = sums["unconverged"] / sums["blocks"]
    return found


def _median_bin(histograms: Array, weights: Array) -> Array:
    """The median in units of bins: the mean of the two middle values, each at its bin's centre."""
    used = np.append(np.flatnonzero(histograms.any(0)), histograms.shape[1] - 1)
    below = weights @ histograms.cumsum(-1)[:, used]
    half = below[:, -1:] / 2
    middle = (used[(below < half).sum(-1)] + used[(below[:, :-1] <= half).sum(-1)]) / 2 + 0.5
    return np.where(half[:, 0] > 0, middle, np.nan)


def _interval(values: Array, groups: int) -> Any:
    """[value, low, high], with None where a metric is undefined. A curve gives a list of those."""
    if values.ndim > 1:
        return [_interval(column, groups) for column in values.T]
    replicates = np.sort(values[1:][np.isfinite(values[1:])])
    if not math.isfinite(values[0]) or not len(replicates):
        return [None, None, None]
    # Plain percentiles are too narrow for few groups; these are widened as Student's t is.
    tail = ndtr(math.sqrt(groups / (groups - 1)) * stdtrit(groups - 1, 0.025))
    low, high = np.interp([tail, 1 - tail], np.linspace(0, 1, len(replicates)), replicates)
    return [float(f"{number:.6g}") for number in (values[0], min(low, values[0]), max(high, values[0]))]
