"""The figures that TensorBoard shows."""

from collections.abc import Mapping
from typing import cast

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torch_siamp import SIAMP, Prior
from torch_siamp.activity import log_odds
from torch_siamp.denoisers import minimax_threshold
from torch_siamp.layers import AMPLayer

from ._tally import Tally

_STYLES = {"trained": "o-", "exact": "s--"}
_FALSE_ALARMS = torch.logspace(-3, -0.5, 11).tolist()
_HISTORIES = ("was active", "was inactive", "no side information")
_REFERENCE_SNR = 100.0  # γ/τ² of the device whose threshold is shown, if the denoiser reads γ


def nmse_by_layer(tallies: Mapping[str, Tally]) -> Figure:
    figure, axes = _axes("layer", "mean block NMSE (dB)")
    for name, tally in tallies.items():
        values = tally.nmse_by_layer()
        axes.plot(range(1, len(values) + 1), values.tolist(), _STYLES[name], markersize=4, label=name)
    axes.legend()
    return figure


def detection(tallies: Mapping[str, Tally]) -> Figure:
    figure, axes = _axes("false-alarm probability", "missed-detection probability")
    curves = {name: tally.missed(_FALSE_ALARMS) for name, tally in tallies.items()}
    for name, curve in curves.items():
        axes.plot(_FALSE_ALARMS, curve.tolist(), _STYLES[name], markersize=4, label=name)
    axes.set_xscale("log")
    if any((curve > 0).any() for curve in curves.values()):
        axes.set_yscale("log", nonpositive="mask")
    axes.legend()
    return figure


def thresholds(network: SIAMP, antennas: int) -> Figure:
    figure, axes = _axes("layer", "threshold ‖u‖/τ")
    values = thresholds_by_layer(network, antennas)
    for label, column in zip(_HISTORIES, values.T, strict=True):
        axes.plot(range(1, len(values) + 1), column.tolist(), "o-", markersize=4, label=label)
    if network.denoiser.needs_path_gain:
        axes.set_title("for a device with γ/τ² = 20 dB", fontsize="medium")
    axes.set_ylim(bottom=0)
    axes.legend()
    return figure


@torch.no_grad()
def thresholds_by_layer(network: SIAMP, antennas: int) -> Tensor:
    """(T, 3): the ‖u‖/τ from which each layer's denoiser lets a device through, for each of `_HISTORIES`.

    It is read off the denoiser's output, so it works for any denoiser. With a likelihood it is where half
    of u passes; without one, where anything does.
    """
    like = network.pilots.norms
    rate, persistence, activation = (p.mean().to(like) for p in network.activity.probabilities())
    norms = torch.linspace(0.005, 6 + 2 * antennas**0.5, 2000).to(like)
    probability = torch.stack([persistence, activation, rate]).view(3, 1, 1)
    prior = Prior(
        log_odds(probability),
        antennas,
        torch.full_like(probability, _REFERENCE_SNR),
        torch.stack([1 - rate, -rate, 0 * rate]).view(3, 1, 1),
        None if network.denoiser.has_likelihood else minimax_threshold(probability, antennas),
    )
    rows = (norms / antennas**0.5).to(network.pilots.dtype).view(-1, 1).expand(3, 1, -1, antennas)
    values = []
    for module in network.layers:
        layer = cast(AMPLayer, module)
        variance = torch.ones_like(probability)
        if layer.noise_scale is not None:
            variance = variance * layer.noise_scale.exp()
        share = layer.denoiser(rows, variance, prior).norm(dim=-1).squeeze(1) / norms
        passes = share > (0.5 if layer.denoiser.has_likelihood else 1e-3)
        values.append(torch.where(passes.any(-1), norms[passes.int().argmax(-1)], torch.nan))
    return torch.stack(values).cpu()


def _axes(horizontal: str, vertical: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=horizontal, ylabel=vertical)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3)
    return figure, axes
