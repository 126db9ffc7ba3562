"""What other blocks say about this one: every kind of side information ends as a prior for each device."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .activity import MarkovActivity, log_odds
from .denoisers import Prior
from .denoisers.minimax import solve_threshold

__all__ = ["State"]

KINDS = ("none", "previous", "filter", "smooth", "perfect")


@dataclass(frozen=True)
class State:
    """What `SIAMP.step` carries from one block to the next.

    Attributes:
        belief: the probability that each device was active, (..., N).
        confidence: after hard decisions, `belief` is 0 or this; it broadcasts to (..., N). The minimax
            thresholds are solved at those two values, not for each device.
    """

    belief: Tensor
    confidence: Tensor

    def detach(self) -> "State":
        """The same state, cut from the autograd graph."""
        return State(self.belief.detach(), self.confidence.detach())


torch.export.register_dataclass(State, serialized_type_name="torch_siamp.State")


@dataclass(frozen=True)
class Chain:
    """The activity chain in the network's precision. Tensors broadcast to (..., N)."""

    rate: Tensor  # λ
    memory: Tensor  # α − β

    @classmethod
    def of(cls, activity: MarkovActivity, dtype: torch.dtype) -> "Chain":
        rate, persistence, activation = activity.probabilities()
        return cls(torch.atleast_1d(rate.to(dtype)), torch.atleast_1d((persistence - activation).to(dtype)))

    def predict(self, belief: Tensor) -> Tensor:
        """P(active in the next block). The chain is reversible, so this also looks one block back."""
        return torch.addcmul(self.rate, self.memory, belief - self.rate)

    def uninformed(self, shape: tuple[int, ...]) -> State:
        return State(self.rate.expand(shape), self.rate.expand(*shape[:-1], -1))

    def prior(self, state: State, antennas: int, thresholds: bool) -> Prior:
        threshold = None
        if thresholds:
            levels = self.predict(torch.stack([state.confidence, torch.zeros_like(state.confidence)]))
            detected, undetected = solve_threshold(levels, antennas).unbind()
            threshold = torch.where(state.belief > 0, detected, undetected)
        return Prior(
            log_odds(self.predict(state.belief)), antennas, None, state.belief - self.rate, threshold
        )

    def after_decisions(self, active: Tensor, false_alarm: Tensor) -> State:
        """Theorem 1's model of a detector: it misses nothing, and raises false alarms at a known rate."""
        confidence = self.rate / (self.rate + (1 - self.rate) * false_alarm)
        return State(active * confidence, confidence)

    def beliefs_before(self, evidence: Tensor, belief: Tensor) -> Tensor:
        """The forward filter over `evidence` (..., J, N): for each block, the belief in the one before it."""
        beliefs = [belief]
        for block in evidence.unbind(-2)[:-1]:
            beliefs.append(torch.sigmoid(log_odds(self.predict(beliefs[-1])) + block))
        return torch.stack(beliefs, dim=-2)

    def neighbours(self, evidence: Tensor, belief: Tensor) -> tuple[Tensor, Tensor]:
        """For each block, the belief in the one before it from the past, and in the next from the future."""
        after = self.beliefs_before(evidence.flip(-2), self.rate.expand_as(belief)).flip(-2)
        return self.beliefs_before(evidence, belief), after

    def over_blocks(self) -> "Chain":
        """The same chain, broadcasting to (..., J, N)."""
        return Chain(self.rate.unsqueeze(-2), self.memory.unsqueeze(-2))

    def smooth(self, evidence: Tensor, belief: Tensor) -> tuple[Tensor, Tensor]:
        """Forward-backward: each block's prior log-odds given all the other blocks, and its `history`."""
        before, after = self.neighbours(evidence, belief)
        chain = self.over_blocks()
        both = log_odds(chain.predict(before)) + log_odds(chain.predict(after)) - log_odds(chain.rate)
        return both, (before + after) / 2 - chain.rate
