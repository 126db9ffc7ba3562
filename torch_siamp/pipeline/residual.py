"""Two faults that show only once a receiver has taken the devices out of the signal."""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from ..diagnostics import Interference, find_interference
from ..layers import OffsetLayer
from ..network import SIAMP
from ..result import Result
from .options import Notes
from .source import Source

# An antenna's noise over the others' mean. A receiver that takes them to be alike spreads it, and so shows
# the first two in place of the third. Stalled blocks reach about 2.
_SUSPECT, _NOISY, _CONFIRMED = 2.0, 3.0, 10.0
# The noise is judged on so many blocks, if they hold so many symbols in all.
_BLOCKS, _FEWEST = 4, 48
# Gains for each antenna rule out the other receivers, so they must leave few misses, or a third as many.
_FEW_MISSES = 0.02


def with_noise_of_each(net: SIAMP, source: Source, gain: Tensor, notes: Notes) -> dict[str, Tensor]:
    """The keywords for `net`. If it is given a gain for each antenna, it also estimates the noise of each."""
    blocks = source.sample()[:_BLOCKS].unsqueeze(1)
    each = gain.unsqueeze(-1).expand(-1, blocks.shape[-1])
    if _noisy(alike := net(blocks, gain), source, _SUSPECT):
        with suppress(ValueError):  # Tracking and the other iterations refuse them.
            apart = net(blocks, antenna_gain=each)
            assert alike.missed is not None and apart.missed is not None
            helps = apart.missed.mean() < max(_FEW_MISSES, float(alike.missed.mean()) / 3)
            if helps and (text := _noisy(apart, source, _CONFIRMED)):
                notes.note(f"{text}, so the receiver estimates the noise of each.", "uneven noise")
                return {"antenna_gain": each}
    return {"path_gain": gain}


def warn_of_noisy_antenna(result: Result, source: Source, notes: Notes) -> None:
    if text := _noisy(result, source, _NOISY):
        harm = "This receiver takes them to be alike, which can cost misses and false alarms"
        notes.warn(f"{text}. {harm}; try without that antenna.", "a noisy antenna")


def _noisy(result: Result, source: Source, ratio: float) -> str | None:
    """A sentence on the antenna whose noise is over `ratio` times the others' mean, if there is one."""
    noise = (result.pseudo_data - result.channels).norm(dim=-2).double().square().flatten(0, -2)
    share, worst = (noise / noise.sum(-1, keepdim=True)).nanmean(0).max(0)
    if len(noise) * len(source.pilots) < _FEWEST or not share * (noise.shape[-1] - 1) > ratio * (1 - share):
        return None
    number = source.kept[int(worst)] if source.kept else int(worst)
    return f"Antenna {number + 1} of {source.antennas} is much noisier than the rest"


def with_tones_revised(source: Source, net: SIAMP, known: dict[str, Tensor], notes: Notes) -> Source:
    """Offsets can hide a tone, or pass for one. So undo the ramps that `net` finds, and search again."""
    blocks, layer = replace(source, left=Interference()).sample(), net.layers[-1]
    result = net(source.left.subtract(blocks).unsqueeze(1), **known)
    assert isinstance(layer, OffsetLayer) and result.offsets is not None
    positions, steady = layer.positions(net.pilots).unsqueeze(1), []
    for block, offsets, channels in zip(blocks, result.offsets, result.channels[:, 0], strict=True):
        steady.append(block - source.pilots * (torch.exp(1j * positions * offsets) - 1) @ channels)
    found = find_interference(
        source.pilots, torch.stack(steady), activity_rate=float(net.activity.rate.mean())
    )
    if len(found.frequencies) != len(source.left.frequencies):
        text = f"With the offsets undone, the signal shows {found}. The results take that to be so."
        notes.note(text, "interference among offsets")
    return replace(source, left=found)
