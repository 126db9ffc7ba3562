"""What a run found, and whether to believe it."""

import math

import numpy as np
from numpy.typing import NDArray

from ...result import Result
from ..messages import Remarks, say
from .receiver import Setup
from .source import Source

# Estimated shares of the active devices that are missed: a block is in doubt, and a recording is bad.
DOUBTFUL, _BAD = 0.1, 0.25
# A warning is also due if this share of the blocks miss more than that share of their devices.
_BAD_BLOCKS = (("most", 0.05, 0.6), ("many", 0.2, 0.2))
# The picture of the activity has at most this many rows and columns, so memory does not grow with it.
_RASTER = (500, 1000)


class Report:
    """A few numbers for each block, with the trials end to end.

    Attributes:
        raster: how many devices were declared in each cell of a grid over devices and blocks.
        cell: the devices and the blocks in such a cell.
    """

    def __init__(self, blocks: int, trials: int, remarks: Remarks, with_raster: bool) -> None:
        self.blocks, self.trials, self._remarks, self._with_raster = blocks, trials, remarks, with_raster
        total = blocks * trials
        self.declared, self.missed = np.zeros(total, np.float32), np.zeros(total, np.float32)
        self._noise, self._expected = np.zeros(total), np.zeros(total)
        self.converged, self.diverged = np.zeros(total, bool), np.zeros(total, bool)
        self.raster: NDArray[np.float32] | None = None
        self.cell, self.shape = (1, 1), (0, 0, 0)  # L, N, M
        self._done, self._heard = 0, False
        self._outcomes: NDArray[np.int64] | None = np.zeros(4, np.int64)  # by 2·truth + decision

    @property
    def in_doubt(self) -> NDArray[np.bool_]:
        return (self.missed > DOUBTFUL) | self.diverged

    def add(self, source: Source, result: Result) -> None:
        active, start = result.active.numpy(), self._done
        self._done += len(active)
        self.shape = (len(source.pilots), active.shape[1], source.capture.antennas)
        assert result.missed is not None
        silent = (result.noise_variance == 0) & ~result.pseudo_data.flatten(1).any(1)
        self._heard |= not silent.all()
        for column, values in (
            (self.declared, active.sum(1)),
            (self.missed, result.missed.masked_fill(silent, 0)),
            (self._noise, result.noise_variance),
            (self.converged, result.converged),
            (self.diverged, result.diverged),
        ):
            column[start : self._done] = np.asarray(values)
        if self._with_raster:
            self._draw(active, start)
        self._compare(source, active, start % self.blocks)

    def judge(self, source: Source, setup: Setup) -> None:
        """Warn if the trial that just ended is not to be believed."""
        trial, devices = slice(self._done - self.blocks, self._done), self.shape[1]
        alarms = setup.net.detector.false_alarm * devices
        empty = self.declared[trial] < alarms + 4 * math.sqrt(alarms) + 1
        missed, noise = self.missed[trial], self._noise[trial]
        sound = (missed <= DOUBTFUL) & (noise > 0)
        if sound.any() and (setup.path_gain is None or not setup.net.denoiser.has_likelihood):
            # Without gains an empty block looks lost, but it has no more noise than the sound ones.
            missed[empty & (noise < 2 * np.median(noise[sound]))] = 0
        seen, usual = (self.declared[trial] - alarms).clip(0), float(setup.net.activity.rate.mean()) * devices
        self._expected[trial] = np.maximum(seen / (1 - missed.clip(0, 0.9)), missed * usual)

        heard, self._heard = self._heard, False
        blank = source.check is not None and not source.check.stands_out
        if not heard:
            self._remarks.warn("the received signal is all zero", "a signal of zeros")
        elif what := _verdict(missed, self._share(trial), blank, bool(empty.all())):
            self._remarks.warn(f"{what}. Likely causes: {'; '.join(_causes(source, setup, blank))}", "misses")

    def print(self) -> None:
        (length, devices, antennas), total = self.shape, len(self.missed)
        trials = f"{self.trials} trials of " * (self.trials > 1)
        say(
            f"{trials}J = {self.blocks}, N = {devices}, L = {length}, M = {antennas}: "
            f"{self.declared.mean():.1f} devices active a block."
        )
        say(
            f"By its own estimate the receiver misses {self._share(slice(None)):.1%} of the active devices; "
            f"{self.in_doubt.sum()} of {total} blocks are in doubt (see `missed`)."
        )
        if not self.converged.all():
            say(
                f"{total - self.converged.sum()} of {total} blocks were still moving, stalled or diverged "
                f"({self.diverged.sum()} diverged); see `converged`."
            )
        if self._outcomes is not None:
            quiet, alarms, misses, hits = self._outcomes
            say(
                f"Against the file's true activity: P_MD {misses / max(misses + hits, 1):.4f}, "
                f"P_FA {alarms / max(alarms + quiet, 1):.4f}."
            )

    def _share(self, blocks: slice) -> float:
        """Of all devices that were active in these blocks, the share that is missed."""
        return float(self._expected[blocks] @ self.missed[blocks] / max(self._expected[blocks].sum(), 1e-9))

    def _draw(self, active: NDArray[np.bool_], start: int) -> None:
        sizes = (active.shape[1], len(self.missed))
        if self.raster is None:
            self.cell = (-(-sizes[0] // _RASTER[0]), -(-sizes[1] // _RASTER[1]))
            self.raster = np.zeros(
                [-(-size // step) for size, step in zip(sizes, self.cell, strict=True)], "f4"
            )
        blocks, devices = active.nonzero()
        np.add.at(self.raster, (devices // self.cell[0], (start + blocks) // self.cell[1]), 1)

    def _compare(self, source: Source, active: NDArray[np.bool_], start: int) -> None:
        truth = None
        if self._outcomes is not None and source.capture.has_active:
            try:
                truth = source.capture.read_active(start, start + len(active))
            except ValueError as error:  # The results do not need it.
                self._remarks.note(f"Left the true activity aside: {error}")
        if self._outcomes is None or truth is None or truth.shape != active.shape:
            self._outcomes = None
        else:
            self._outcomes += np.bincount((2 * truth + active).ravel(), minlength=4)


def _verdict(missed: NDArray[np.float32], share: float, blank: bool, empty: bool) -> str | None:
    if blank and (share > _BAD or empty):
        return "most of the signal is unexplained, and hardly a device stands out from the noise"
    if share > _BAD and np.median(missed) > DOUBTFUL:
        return f"{'most' if share > 0.5 else 'many'} of the active devices cannot be seen (about {share:.0%})"
    for word, blocks, devices in _BAD_BLOCKS:
        if (count := int((missed > devices).sum())) > blocks * len(missed):
            return f"in {count} of {len(missed)} blocks {word} of the active devices cannot be seen"
    return None


def _causes(source: Source, setup: Setup, blank: bool) -> list[str]:
    (length, devices), rate = source.pilots.shape, setup.implied_rate
    wrong = ["the wrong pilots, or a signal out of step with them"]
    if source.check is None:
        real = not source.pilots.imag.any()
        wrong.append(
            "real and imaginary parts read as rows (--stacked-parts)" if real else "conjugated pilots"
        )
        wrong += ["gains on another scale"] * (setup.path_gain is not None)
    load = [f"overload of the {length} pilot symbols", "too much noise" + ", or nobody active" * blank]
    if rate is not None and rate * devices > 0.7 * length and not math.isnan(setup.gain_factor):
        return [f"overload, with about {rate * devices:.0f} devices active on {length} pilot symbols"]
    weak = (
        [] if setup.net.denoiser.has_likelihood else ["a denoiser that needs longer pilots than the default"]
    )
    return wrong + load if blank else weak + load + wrong
