"""Inference along the chain: prediction, the forward filter and forward-backward."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .markov import MarkovActivity, log_odds


@dataclass(frozen=True)
class Chain:
    """The activity chain in a given precision. Tensors broadcast to (..., N)."""

    rate: Tensor  # λ
    memory: Tensor  # α − β

    @classmethod
    def of(cls, activity: MarkovActivity, dtype: torch.dtype) -> "Chain":
        rate, persistence, activation = activity.probabilities()
        return cls(torch.atleast_1d(rate.to(dtype)), torch.atleast_1d((persistence - activation).to(dtype)))

    def over_blocks(self) -> "Chain":
        """The same chain, broadcasting to (..., J, N)."""
        return Chain(self.rate.unsqueeze(-2), self.memory.unsqueeze(-2))

    def predict(self, belief: Tensor) -> Tensor:
        """P(active in the next block). The chain is reversible, so this also looks one block back."""
        return torch.addcmul(self.rate, self.memory, belief - self.rate)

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

    def smooth(self, evidence: Tensor, belief: Tensor) -> tuple[Tensor, Tensor]:
        """Forward-backward: each block's prior log-odds given all the other blocks, and its `history`."""
        before, after = self.neighbours(evidence, belief)
        chain = self.over_blocks()
        both = log_odds(chain.predict(before)) + log_odds(chain.predict(after)) - log_odds(chain.rate)
        return both, (before + after) / 2 - chain.rate
