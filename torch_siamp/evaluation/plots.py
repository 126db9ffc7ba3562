"""Plots, drawn from stored results alone. No global Matplotlib state is touched."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..io.atomic import atomic_write
from .results import Estimate, Results

__all__ = ["plot_results"]

# Okabe and Ito's colours, which stay distinct under colour blindness; markers tell curves apart in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777", "#882255")
_MARKERS = "osD^v<>xP"
_LABELS = {
    "pilot_length": "pilot length $L$",
    "antennas": "antennas $M$",
    "devices": "devices $N$",
    "median_nmse_db": "median block NMSE (dB)",
    "pooled_nmse_db": "pooled NMSE (dB)",
}


@dataclass(frozen=True)
class Curve:
    """One line of a plot: a receiver, in one block or overall."""

    receiver: str
    block: int | None = None

    @property
    def label(self) -> str:
        return self.receiver if self.block is None else f"{self.receiver}, block {self.block}"


def new_figure(panels: int = 1) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.8 * panels, 4.2), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for panel in axes:
        panel.grid(True, alpha=0.3, linewidth=0.5)
    return figure, axes


def save_figure(figure: Figure, stem: Path, suffixes: Iterable[str] = (".png", ".pdf")) -> list[Path]:
    """Put the legend under the panels, and write one file for each suffix."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    columns = min(len(labels), 2 * len(figure.axes))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=8.5)
    paths = [stem.with_name(stem.name + suffix) for suffix in suffixes]
    for path in paths:
        with atomic_write(path) as temporary, rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3
            figure.savefig(temporary, dpi=150)
    return paths


def draw_line(panel: Axes, index: int, label: str, x: Sequence[Any], estimates: Sequence[Estimate]) -> None:
    """A line with its interval as a band. On a logarithmic axis, points without any error are left out."""
    value, low, high = np.array(estimates).T
    if panel.get_yscale() == "log":
        value = np.where(value > 0, value, np.nan)
        low = np.maximum(low, np.where(np.isnan(value), np.nan, 1e-12))
        label += " (no misses)" * bool(np.isnan(value).all())
    colour = COLOURS[index % len(COLOURS)]
    style: dict[str, Any] = {"marker": _MARKERS[index % len(_MARKERS)], "markevery": len(x) // 11 + 1}
    panel.plot(
        x, value, color=colour, label=label, linewidth=1.3, markersize=4.5, markerfacecolor="none", **style
    )
    panel.fill_between(x, low, high, color=colour, alpha=0.12, linewidth=0)
    if panel.get_yscale() == "log":
        shown = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in panel.lines])
        shown = shown[np.isfinite(shown)]
        panel.set_ylim(*((shown.min() / 2, min(1, shown.max() * 3)) if len(shown) else (1e-5, 1)))


def draw_detection(
    panel: Axes, results: Results, curves: Sequence[Curve], point: int = 0, statistic: bool = False
) -> None:
    panel.set(
        xscale="log",
        yscale="log",
        xlabel=r"false alarm $P_\mathrm{FA}$",
        ylabel=r"missed detection $P_\mathrm{MD}$",
    )
    for index, curve in enumerate(curves):
        estimates = results.curve(curve.receiver, point=point, block=curve.block, statistic=statistic)
        draw_line(panel, index, curve.label, results.curve_false_alarms, estimates)


def draw_sweep(panel: Axes, results: Results, curves: Sequence[Curve], metric: str) -> None:
    names = list(results.config["sweep"])
    values = [list(point["sweep"].values()) for point in results.points]
    x = [row[0] if len(names) == 1 else ", ".join(map(str, row)) for row in values]
    _label(panel, results, ", ".join(_LABELS.get(name, name) for name in names), metric)
    for index, curve in enumerate(curves):
        estimates = [
            results.metric(curve.receiver, metric, point=point, block=curve.block) for point in range(len(x))
        ]
        draw_line(panel, index, curve.label, x, estimates)


def draw_series(panel: Axes, results: Results, scope: str, metric: str) -> None:
    """A metric by "block" or by "layer", at the first point."""
    _label(panel, results, scope, metric)
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    for index, (label, found) in enumerate(results.points[0]["receivers"].items()):
        if numbers := range(1, len(found[f"by_{scope}"]) + 1):
            draw_line(
                panel, index, label, numbers, [results.metric(label, metric, **{scope: n}) for n in numbers]
            )


def plot_results(results: Results, stem: str | Path) -> list[Path]:
    """Write `stem`-detection, -blocks and, where the results have them, -layers and -sweep, as PNG and PDF.

    All but the last show the first point of the sweep.
    """
    stem = Path(stem)
    curves = [Curve(label) for label in results.points[0]["receivers"]]
    figures = {}
    figures["detection"], (panel,) = new_figure()
    draw_detection(panel, results, curves)
    for scope in ("block", *["layer"] * results.config["by_layer"]):
        figures[f"{scope}s"], panels = new_figure(2)
        for panel, metric in zip(panels, ("p_md", "median_nmse_db"), strict=True):
            draw_series(panel, results, scope, metric)
    if results.config["sweep"]:
        for figure in figures.values():
            figure.suptitle(
                ", ".join(f"{k} = {v}" for k, v in results.points[0]["sweep"].items()), fontsize=10
            )
        figures["sweep"], panels = new_figure(2)
        for panel, metric in zip(panels, ("p_md", "median_nmse_db"), strict=True):
            draw_sweep(panel, results, curves, metric)
    return [
        path
        for name, figure in figures.items()
        for path in save_figure(figure, stem.with_name(f"{stem.name}-{name}"))
    ]


def _label(panel: Axes, results: Results, x: str, metric: str) -> None:
    panel.set_xlabel(x)
    if metric.startswith("p_md"):
        panel.set(
            yscale="log",
            ylabel=rf"$P_\mathrm{{MD}}$ at $P_\mathrm{{FA}}$ = {results.config['false_alarm']:g}",
        )
    else:
        panel.set_ylabel(_LABELS.get(metric, metric))
