"""One call of the network: blocks in order, each with the side information that the others give."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ._blocks import Blocks
from ._detection import Detector
from ._inputs import is_untracked
from ._planes import map_tensors
from ._rescue import rescue
from ._unfold import PriorSource, prior_at, unfold
from .activity import log_odds
from .denoisers import Prior
from .layers import AMPLayer, Iterate
from .pilots import Pilots
from .result import Result, map_blocks
from .side_information import Chain, State


@dataclass(frozen=True)
class Run:
    """The parts and settings of `SIAMP` under their own names, with what the caller passed."""

    pilots: Pilots
    matched_filter: Tensor | None
    layers: list[AMPLayer]
    chain: Chain
    detector: Detector
    side_information: str
    tolerance: float | None
    rescue: int
    window: int
    checkpointing: bool
    gradient_blocks: int | None
    path_gain: Tensor | None
    return_layers: bool

    def sequence(self, chunks: Iterable[Tensor], truth: Tensor | None = None) -> Iterator[Result]:
        """Results for consecutive chunks (..., j, L, M), as soon as each is final."""
        state, waiting, count = None, None, 0
        for received in chunks:
            if state is None:
                state = self.chain.uninformed((*received.shape[:-3], self.pilots.shape[1]))
            if self.side_information == "smooth":
                waiting = received if waiting is None else torch.cat([waiting, received], dim=-3)
                keep = self.window - max(self.window // 4, 1)
                while waiting.shape[-3] > self.window:
                    result, state = self.smoothed(waiting[..., : self.window, :, :], state, keep)
                    waiting = waiting[..., keep:, :, :]
                    yield result
                continue
            for block in received.split(1, dim=-3):
                if self.gradient_blocks and count % self.gradient_blocks == 0:
                    state = state.detach()
                result, state = self.causal(block, state, None if truth is None else truth[..., count, :])
                count += 1
                yield result
        if waiting is not None and state is not None:
            yield self.smoothed(waiting, state, waiting.shape[-3])[0]

    def causal(self, block: Tensor, state: State, truth: Tensor | None) -> tuple[Result, State]:
        """One block (..., 1, L, M), and what it says about the next."""
        chain, antennas, soft = self.chain, block.shape[-1], self.layers[-1].denoiser.has_likelihood
        with self._full_precision():
            blocks = self._blocks(block)
            given = chain.prior(state, antennas, thresholds=not soft)
            prior = blocks.fold_prior(map_tensors(lambda tensor: tensor.unsqueeze(-2), given))
            result, _ = self._solve(blocks, prior)

        nothing = chain.uninformed(tuple(state.belief.shape))
        if self.side_information == "none":
            return result, nothing
        if truth is not None:
            return result, State(truth.to(chain.rate.dtype), torch.ones_like(nothing.confidence))
        if soft:
            # The filter passes the posterior on. The paper weighs the block's evidence against λ instead.
            odds = result.score.squeeze(-2)
            if self.side_information == "previous":
                odds = odds - given.log_odds + log_odds(chain.rate)
            return result, State(torch.sigmoid(odds), nothing.confidence)
        variance = result.noise_variance / self.pilots.norms.square().mean()
        state = chain.after_decisions(
            result.active.squeeze(-2), self.detector.false_alarm_rate(variance, antennas)
        )
        return result, map_tensors(
            lambda blank, new: torch.where(result.diverged, blank, new), nothing, state
        )

    def smoothed(self, received: Tensor, state: State, keep: int) -> tuple[Result, State]:
        """A window of blocks side by side. Returns the first `keep`, and the filter's state after them."""
        with self._full_precision():
            blocks = self._blocks(received)
            blank = blocks.fold_prior(Prior(log_odds(self.chain.over_blocks().rate), blocks.antennas))

            def evidence(iterate: Iterate) -> Tensor:
                values = blocks.unfold(blocks.evidence(iterate, blank))
                return values.detach() if self.gradient_blocks == 1 else values

            def prior(iterate: Iterate) -> Prior:
                odds, history = self.chain.smooth(evidence(iterate), state.belief)
                return replace(blank, log_odds=blocks.fold(odds), history=blocks.fold(history))

            result, last = self._solve(blocks, prior)
            if keep == received.shape[-3]:
                return result, state
            belief = self.chain.beliefs_before(evidence(last)[..., : keep + 1, :], state.belief)[..., -1, :]
        kept = map_blocks(lambda tensors, axis: tensors[0].narrow(axis, 0, keep), [result])
        return kept, replace(state, belief=belief)

    def _blocks(self, received: Tensor) -> Blocks:
        return Blocks(received, self.path_gain, self.pilots, self.matched_filter, self.layers[-1])

    def _solve(self, blocks: Blocks, prior: PriorSource) -> tuple[Result, Iterate]:
        record: list[Iterate] | None = [] if self.return_layers else None
        # Inference mode makes small operations cheaper. The results are formed outside it, as plain tensors.
        with torch.inference_mode() if is_untracked() else nullcontext():
            last = unfold(
                self.layers, blocks.start, prior, blocks.products, self.tolerance, self.checkpointing, record
            )
        for _ in range(self.rescue):
            last = rescue(self.layers[-1], blocks, last, prior_at(prior, last), self.tolerance)
        result = blocks.result(last, prior_at(prior, last), self.detector, self.tolerance)
        if record is not None:
            each = [blocks.layer_result(iterate, prior_at(prior, iterate)) for iterate in record]
            result = replace(result, layers=map_tensors(lambda *tensors: torch.stack(tensors), *each))
        return result, last

    def _full_precision(self) -> AbstractContextManager[Any]:
        kind = self.pilots.device.type
        if kind != "meta" and torch.is_autocast_enabled(kind):
            return torch.autocast(kind, enabled=False)
        return nullcontext()
