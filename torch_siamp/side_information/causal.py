"""The paper's side information, its two bounds, and the chain's forward filter."""

import torch
from torch import Tensor

from .._records import map_tensors
from ..activity import log_odds
from ..denoisers import Prior
from ..layers import BlockResult
from ..result import Result
from .markov import MarkovSideInformation, State


class _TwoThresholds(MarkovSideInformation):
    """After hard decisions a belief takes two values, so two thresholds serve all the devices."""

    def threshold(self, state: State, prior: Prior) -> Tensor:
        if "shorthand" not in vars(type(self)):  # A subclass may believe anything.
            return super().threshold(state, prior)
        return state.threshold(self.chain(state.belief.dtype), prior.antennas, prior.field)


class NoSideInformation(_TwoThresholds):
    """Every block has the prior λ."""

    shorthand = "none"

    def update(self, state: State, result: Result) -> State:
        return State.uninformed(self.chain(state.belief.dtype), tuple(state.belief.shape))


class PreviousBlock(_TwoThresholds):
    """The paper's: the last block's evidence weighed against λ, or its decisions without a likelihood."""

    shorthand = "previous"

    def update(self, state: State, result: BlockResult) -> State:
        if not isinstance(result, BlockResult) or (result.evidence is None and result.false_alarm is None):
            raise ValueError(
                "PreviousBlock needs a BlockResult with evidence, or with active and false_alarm"
            )
        chain = self.chain(result.score.dtype)
        blank = State.uninformed(chain, tuple(result.score.shape))
        if result.evidence is not None:
            return State(torch.sigmoid(result.evidence + log_odds(chain.rate)), blank.confidence)
        assert result.false_alarm is not None
        decided = State.after_decisions(chain, result.active, result.false_alarm)
        return map_tensors(
            lambda old, new: torch.where(result.diverged.unsqueeze(-1), old, new), blank, decided
        )


class PerfectSideInformation(_TwoThresholds):
    """The last block's true activity, which the caller passes as `true_active`."""

    shorthand = "perfect"
    needs_truth = True

    def update(self, state: State, result: BlockResult) -> State:
        if getattr(result, "true_active", None) is None or result.true_active is None:
            raise ValueError("PerfectSideInformation needs a BlockResult with true_active")
        return State(result.true_active.to(state.belief.dtype), torch.ones_like(state.confidence))


class MarkovFilter(MarkovSideInformation):
    """The posterior of the last block, and so all earlier ones: the chain's forward filter."""

    shorthand = "filter"
    needs_likelihood = True

    def update(self, state: State, result: Result) -> State:
        return State(torch.sigmoid(result.score), state.confidence.detach())
