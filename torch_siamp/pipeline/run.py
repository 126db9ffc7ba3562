"""Running a planned receiver through a recording, and judging whether to believe it."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._records import map_tensors
from ..layers import OffsetLayer
from ..learning import GainTally
from ..result import Result
from .decoys import warn_of_false_alarms
from .options import Notes, listed
from .planner import Plan
from .residual import warn_of_noisy_antenna
from .source import mean_gain

# Estimated shares of the active devices that are missed: a block is in doubt, and a recording is bad.
DOUBTFUL, _BAD = 0.1, 0.25
# A warning is also due if this share of the blocks miss more than that share of their devices.
_BAD_BLOCKS = (("most", 0.05, 0.6), ("many", 0.2, 0.2))


class _Busiest:
    """The 8 consecutive `blocks` with most declared devices, which is where false alarms gather."""

    def __init__(self) -> None:
        self.start, self.blocks, self._most = 0, list[Result](), 1
        self._recent = deque[Result](maxlen=8)

    def add(self, result: Result, declared: NDArray[np.float64]) -> None:
        """`declared` counts the devices in every block so far, of which `result` holds the last."""
        for index in range(-len(result.active), 0):
            self._recent.append(map_tensors(itemgetter(index), result))
            stop = len(declared) + index + 1
            start = stop - len(self._recent)
            if (count := declared[start:stop].sum()) >= self._most:
                self.start, self.blocks, self._most = start, list(self._recent), count


class Run:
    """Iterate over it for the results of one trial, a few blocks at a time. It keeps a few numbers a block.

    Attributes:
        declared: how many devices were declared active in each block.
        missed: the estimated share that was missed.
        expected: the estimated number of active devices, once the last block is done.
    """

    def __init__(self, plan: Plan, notes: Notes) -> None:
        self.plan, self._notes = plan, notes
        self.declared, self.missed, self.expected, self._noise = np.zeros((4, plan.source.num_blocks))
        self._zero = np.zeros(plan.source.num_blocks, bool)
        self._gains = GainTally() if not plan.known and plan.net.denoiser.has_likelihood else None

    def __iter__(self) -> Iterator[Result]:
        source, done, busiest = self.plan.source, 0, _Busiest()
        for result in self.plan.net.stream(source.chunks(), **self.plan.known):
            assert result.missed is not None
            zero, at = ~result.pseudo_data.flatten(1).any(1), slice(done, done + len(result.missed))
            done, missed = at.stop, result.missed.masked_fill(zero, 1)
            self.declared[at], self.missed[at], self._noise[at], self._zero[at] = (
                values.numpy(force=True)
                for values in (result.active.sum(1), missed, result.noise_variance, zero)
            )
            if self._gains:
                self._gains.add(result)
            if source.check is not None:  # Otherwise the checks are off.
                busiest.add(result, self.declared[:done])
            channels, pseudo_data = map(self._all_antennas, (result.channels, result.pseudo_data))
            result = replace(result, channels=channels, pseudo_data=pseudo_data)
            yield replace(result, missed=missed, converged=result.converged & ~zero)
        if busiest.blocks:
            self._audit(busiest.start, busiest.blocks)
        self._judge()

    def path_gain(self) -> Tensor | None:
        """The gains that were used, averaged over the antennas; or else those that the results show."""
        return self._gains.path_gain() if self._gains else mean_gain(self.plan.known)

    def _all_antennas(self, values: Tensor) -> Tensor:
        if (kept := self.plan.source.kept) is None:
            return values
        whole = values.new_zeros(*values.shape[:-1], self.plan.source.antennas)
        return whole.index_copy(-1, torch.tensor(kept, device=values.device), values)

    def _audit(self, start: int, blocks: list[Result]) -> None:
        source, net, known = self.plan.source, self.plan.net, self.plan.known
        result = map_tensors(lambda *each: torch.stack(each), *blocks)
        if set(known) <= {"path_gain"}:
            warn_of_noisy_antenna(result, source, self._notes)
        warn_of_false_alarms(net, source.read(start, start + len(blocks)), known, result.active, self._notes)

    def _judge(self) -> None:
        plan, missed, heard = self.plan, self.missed, ~self._zero
        devices = plan.source.pilots.shape[1]
        alarms = plan.net.detector.false_alarm * devices
        empty, sound = self.declared < alarms + 4 * math.sqrt(alarms) + 1, missed <= DOUBTFUL
        if sound.any() and not (plan.known and plan.net.denoiser.has_likelihood):
            # Without gains an empty block looks lost, but it has no more noise than the sound ones.
            missed[empty & heard & (self._noise < 2 * np.median(self._noise[sound]))] = 0
        seen, usual = (self.declared - alarms).clip(0), float(plan.net.activity.rate.mean()) * devices
        self.expected = np.maximum(seen / (1 - missed.clip(0, 0.9)), missed * usual)

        if not heard.all():
            where = f" in {listed('block', np.flatnonzero(~heard).tolist())} of {len(heard)}" * bool(
                heard.any()
            )
            self._notes.warn(
                f"The received signal is all zero{where}, as when samples are lost. Nobody is declared "
                "there, and `missed` is 1.",
                "blocks of zeros",
            )
        blank = plan.source.check is not None and not plan.source.check.stands_out
        share = missed_share(missed[heard], self.expected[heard])
        if heard.any() and (what := _verdict(missed[heard], share, blank, bool(empty.all()))):
            self._notes.warn(f"{what}. The likely cause is {'; or '.join(_causes(plan, blank))}.", "misses")


def missed_share(missed: NDArray[np.float64], expected: NDArray[np.float64]) -> float:
    """Of all devices that were active in these blocks, the share that is missed."""
    return float(expected @ missed / max(expected.sum(), 1e-9))


def _verdict(missed: NDArray[np.float64], share: float, blank: bool, empty: bool) -> str | None:
    if blank and (share > _BAD or empty):
        return "Most of the signal is unexplained, and hardly a device stands out from the noise"
    if share > _BAD and np.median(missed) > DOUBTFUL:
        return f"{'Most' if share > 0.5 else 'Many'} of the active devices cannot be seen (about {share:.0%})"
    for word, blocks, devices in _BAD_BLOCKS:
        if (count := int((missed > devices).sum())) > blocks * len(missed):
            return f"In {count} of {len(missed)} blocks {word} of the active devices cannot be seen"
    return None


def _causes(plan: Plan, blank: bool) -> list[str]:
    (length, devices), rate = plan.source.pilots.shape, plan.gains.activity_rate
    if rate is not None and rate * devices > 0.7 * length and not plan.gains.problem:
        return [f"overload, with about {rate * devices:.0f} devices active on {length} pilot symbols"]
    wrong, estimates_offsets = ["the wrong pilots"], isinstance(plan.net.layers[-1], OffsetLayer)
    if plan.source.check is None:  # Nothing was checked.
        real = plan.source.field == "real"
        wrong += ["real and imaginary parts read as rows (--stacked-parts)" if real else "conjugated pilots"]
        wrong += ["interference", "a late antenna", *["gains on another scale"] * bool(plan.known)]
    wrong += ["frequency offsets"] * (plan.source.field == "complex" and not estimates_offsets)
    load = [f"overload of the {length} pilot symbols", "too much noise", *["that nobody is active"] * blank]
    weak = ["a denoiser that needs longer pilots than the default"] * (not plan.net.denoiser.has_likelihood)
    return wrong + load if blank else weak + load + wrong
