"""One call of the network: blocks in order, each with the side information that the others give."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from .._inputs import broadcasts_to, can_read, complex_dtype, is_untracked
from .._precision import full_precision
from .._records import map_tensors
from ..denoisers import Denoiser, Prior
from ..detection import Detector
from ..layers import BlockResult, Iterate, Layer, Reading
from ..pilots.base import Pilots
from ..result import LayerResults, Result, map_blocks
from ..side_information import SideInformation
from .rescue import rescue
from .unfold import Follow, unfold


@dataclass(frozen=True)
class Remembered:
    """The state between blocks where the denoiser has a memory too."""

    side_information: Any
    memory: Any

    def detach(self) -> "Remembered":
        """The same state, cut from the autograd graph."""
        return map_tensors(torch.detach, self)


torch.export.register_dataclass(Remembered, serialized_type_name="torch_siamp.Remembered")


@dataclass(frozen=True)
class Run:
    """The parts and settings of `SIAMP` under their own names, with what the caller passed."""

    pilots: Pilots
    matched_filter: Tensor | None
    layers: list[nn.Module]
    denoiser: Denoiser
    side_information: SideInformation
    detector: Detector
    tolerance: float | None
    rescue: int
    window: int
    checkpointing: bool
    gradient_blocks: int | None
    path_gain: Tensor | None
    return_layers: bool

    def start(self, batch: tuple[int, ...]) -> Remembered:
        like = self.pilots.norms

        def place(tensor: Tensor) -> Tensor:
            if tensor.is_complex():
                return tensor.to(like.device, complex_dtype(like.dtype))
            return tensor.to(like) if tensor.is_floating_point() else tensor.to(like.device)

        return Remembered(
            map_tensors(place, self.side_information.start((*batch, self.pilots.shape[1]))), None
        )

    def sequence(self, chunks: Iterable[Tensor], truth: Tensor | None = None) -> Iterator[Result]:
        """Results for consecutive chunks (..., j, L, M), as soon as each is final."""
        state, waiting, count = None, None, 0
        for received in chunks:
            if state is None:
                state = self.start(tuple(received.shape[:-3]))
            if self.side_information.smooths:
                waiting = received if waiting is None else torch.cat([waiting, received], dim=-3)
                keep = self.window - max(self.window // 4, 1)
                while waiting.shape[-3] > self.window:
                    result, state = self.smoothed(waiting[..., : self.window, :, :], state, keep)
                    waiting = waiting[..., keep:, :, :]
                    yield result
                continue
            for block in received.unbind(-3):
                if self.gradient_blocks and count % self.gradient_blocks == 0:
                    state = state.detach()
                result, state = self.causal(block, state, None if truth is None else truth[..., count, :])
                count += 1
                yield map_blocks(lambda tensors, axis: tensors[0].unsqueeze(axis + 1), [result])
        if waiting is not None and state is not None:
            yield self.smoothed(waiting, state, waiting.shape[-3])[0]

    def causal(self, received: Tensor, state: Remembered, truth: Tensor | None) -> tuple[Result, Remembered]:
        """One block (..., L, M), and what it says about the next."""
        side, own = self.side_information, state.side_information
        with full_precision(self.pilots.device):
            iterate = self._begin(received)
            prior = self._complete(side.prior(own), own, iterate, self.path_gain, state.memory, check=True)
            result = replace(self._solve(iterate, prior)[0], true_active=truth)
            state = Remembered(side.update(own, result), self.denoiser.remember(state.memory, result))
        return result.plain(), state

    def smoothed(self, received: Tensor, state: Remembered, keep: int) -> tuple[Result, Remembered]:
        """A window of blocks side by side. Returns the first `keep`, and the state after them."""
        side, own, cut = self.side_information, state.side_information, self.gradient_blocks == 1

        def over_blocks(tensor: Tensor) -> Tensor:
            return tensor.unsqueeze(-2)

        def follow(iterate: Iterate, prior: Prior, check: bool = False) -> Prior:
            seen = iterate.with_planes(map_tensors(torch.detach, iterate.planes)) if cut else iterate
            given = side.smooth(own, Reading(self.denoiser, seen, prior, cut))
            return self._complete(given, own, iterate, gain, memory, check)

        gain, memory = map_tensors(over_blocks, (self.path_gain, state.memory))
        with full_precision(self.pilots.device):
            iterate = self._begin(received)
            first = self._complete(_as_prior(side.prior(own)).map(over_blocks), own, iterate, gain, memory)
            result, reading = self._solve(iterate, follow(iterate, first, check=True), follow)
            if keep == received.shape[-3]:
                return result.plain(), state
            memory = state.memory
            for index in range(keep * (type(self.denoiser).remember is not Denoiser.remember)):
                memory = self.denoiser.remember(memory, result.block(index))
            state = Remembered(side.advance(own, replace(reading, detached=cut), keep), memory)
        return map_blocks(lambda tensors, axis: tensors[0].narrow(axis, 0, keep), [result.plain()]), state

    def _begin(self, received: Tensor) -> Iterate:
        iterate = Iterate.of(received, self.pilots, self.matched_filter)
        return self.layers[0].begin(iterate) if isinstance(self.layers[0], Layer) else iterate

    def _complete(
        self, given: Any, state: Any, iterate: Iterate, gain: Tensor | None, memory: Any, check: bool = False
    ) -> Prior:
        """What the side information gave, with what the network knows."""
        prior = _as_prior(given)
        if check:
            _check_prior(type(self.side_information).__name__, prior, iterate)
        gain = gain if prior.path_gain is None else prior.path_gain
        antennas, field = iterate.block.received.shape[1], self.pilots.field
        prior = replace(prior, antennas=antennas, field=field, path_gain=gain, memory=memory)
        if prior.threshold is None and not self.denoiser.has_likelihood:
            prior = replace(prior, threshold=self.side_information.threshold(state, prior))
        return iterate.block.prepare(prior)

    def _solve(
        self, iterate: Iterate, prior: Prior, follow: Follow | None = None
    ) -> tuple[BlockResult, Reading]:
        record: list[tuple[Iterate, Prior]] | None = [] if self.return_layers else None
        # Inference mode makes small operations cheaper. The results are formed outside it, as plain tensors.
        with torch.inference_mode() if is_untracked() else nullcontext():
            last = unfold(self.layers, iterate, prior, follow, self.tolerance, self.checkpointing, record)
        reading = Reading(self.denoiser, *last)
        for _ in range(self.rescue):
            iterate = rescue(self.layers[-1], reading, self.tolerance)
            reading = Reading(
                self.denoiser, iterate, follow(iterate, reading.prior) if follow else reading.prior
            )
        result = self._decide(reading.result(self.tolerance))
        if record is not None:
            each = (Reading(self.denoiser, *step).result() for step in record)
            columns = zip(*((step.channels, step.noise_variance, step.score) for step in each), strict=True)
            result = replace(result, layers=LayerResults(*(torch.stack(column) for column in columns)))
        return result, reading

    def _decide(self, result: BlockResult) -> BlockResult:
        active = self.detector(result)
        if not isinstance(active, Tensor) or active.dtype != torch.bool or active.shape != result.score.shape:
            raise ValueError(
                f"{type(self.detector).__name__}.forward must return a boolean tensor like score"
            )
        noise = result.noise_variance.unsqueeze(-1) / self.pilots.norms.square().mean()
        return result.decided(active, self.detector.false_alarm_rate(result, noise))


def _as_prior(given: Any) -> Prior:
    if not isinstance(given, Tensor | Prior):
        raise ValueError(f"side information must give log-odds or a Prior, got {type(given).__name__}")
    return Prior(given) if isinstance(given, Tensor) else given


def _check_prior(source: str, prior: Prior, iterate: Iterate) -> None:
    odds, shape = prior.log_odds, tuple(iterate.block.unit.shape)
    if not odds.is_floating_point() or not broadcasts_to(tuple(odds.shape), shape):
        raise ValueError(
            f"{source} gave log-odds of {odds.dtype} {tuple(odds.shape)}, but (..., N) is {shape}: they must "
            "be real and fit it, and a state must come from a step on the same batch and devices"
        )
    # In training such a step is left to the loss, which shows it, so that it can be skipped.
    if can_read(odds) and not odds.requires_grad and not odds.isfinite().all():
        raise ValueError(f"{source} gave log-odds that are not finite; keep probabilities inside (0, 1)")
