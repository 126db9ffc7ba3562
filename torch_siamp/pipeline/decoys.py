"""Measuring false alarms without the truth: with pilots that nobody sends."""

import warnings

import torch
from scipy.special import pdtrc
from torch import Tensor

from .._random import make_generator
from ..detection import PosteriorDetector
from ..network import SIAMP
from ..pilots import Pilots
from .options import Notes

# A warning is due if a rate of this many times `false_alarm` would give so many alarms only by this chance.
_EXCESS, _CHANCE = 1.5, 0.005
_MOST = 1000  # decoys


def warn_of_false_alarms(
    net: SIAMP, blocks: Tensor, known: dict[str, Tensor], active: Tensor, notes: Notes
) -> None:
    """`active` (J, N) holds the decisions on `blocks`. Some devices that it never declares become decoys.

    A receiver fits silent devices to whatever its model lacks, and is then sure of them. Nothing in its own
    result shows that, but it fits decoys just as readily.
    """
    silent, detector = (~active.any(0)).nonzero()[:, 0], net.detector
    if not len(silent) or detector.threshold is not None or isinstance(detector, PosteriorDetector):
        return  # These detectors promise no rate.
    decoys, generator = silent[:: 2 + len(silent) // _MOST], make_generator("cpu", "decoys")
    pilots = _scrambled(net.pilots, decoys, generator)
    # Devices that were never declared tend to be strong, and so hard to mistake. Decoys get anyone's gain.
    donors = torch.randperm(active.shape[1], generator=generator, device="cpu")[: len(decoys)].to(decoys)
    known = {name: values.index_copy(0, decoys, values[donors]) for name, values in known.items()}

    with warnings.catch_warnings():  # They were given before, or are about the decoys.
        warnings.simplefilter("ignore")
        try:
            declared = net(blocks, pilots=pilots, **known).active[:, decoys]
        except ValueError:  # A learned matched filter, for one, suits only its own pilots.
            return notes.note("This receiver takes no other pilots, so P_FA was not measured with decoys.")
    alarms, trials = int(declared.sum()), declared.numel()
    if alarms and pdtrc(alarms - 1, _EXCESS * detector.false_alarm * trials) < _CHANCE:
        notes.warn(
            f"Expect a P_FA near {alarms / trials:.1g} in the busiest blocks, not {detector.false_alarm:g}: "
            "the receiver declares that share of some pilots that nobody sends. The likely cause is "
            "overload; or wideband interference, noise that the antennas share, clipping, or a spur.",
            "false alarms",
        )


def _scrambled(pilots: Pilots, columns: Tensor, generator: torch.Generator) -> Tensor:
    """The matrix with new `columns`, with which it still suits the same iteration."""
    matrix, diagnosis = pilots.normalized_matrix(), pilots.diagnosis()
    old = matrix[:, columns]
    if diagnosis and (diagnosis.orthogonal or diagnosis.uneven):  # A rotation among them keeps S·Sᴴ.
        turn = torch.linalg.qr(torch.randn(len(columns), len(columns), generator=generator, device="cpu")).Q
        new = old @ turn.to(old)
    else:  # Signs keep the power of every entry, and so any coupling.
        new = old * torch.randn(old.shape, generator=generator, device="cpu").sign().to(old)
    return matrix.index_copy(1, columns, new) * pilots.norms
