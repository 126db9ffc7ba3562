"""Side information from earlier and later blocks."""

from dataclasses import replace

from torch import Tensor

from ..activity import log_odds
from ..denoisers import Prior
from ..layers import Reading
from .causal import MarkovFilter
from .markov import State


class MarkovSmoother(MarkovFilter):
    """In every layer, a forward-backward pass gives each block the prior that all the others imply."""

    shorthand = "smooth"

    def smooth(self, state: State, reading: Reading) -> Prior:
        odds, history = self.chain(state.belief.dtype).smooth(self._evidence(state, reading), state.belief)
        return Prior(odds, history=history)

    def advance(self, state: State, reading: Reading, blocks: int) -> State:
        evidence = self._evidence(state, reading)[..., : blocks + 1, :]
        return replace(
            state, belief=self.chain(evidence.dtype).beliefs_before(evidence, state.belief)[..., -1, :]
        )

    def _evidence(self, state: State, reading: Reading) -> Tensor:
        """Under λ alone: a denoiser that reads its prior would hand the other blocks their own word back."""
        rate = self.chain(state.belief.dtype).over_blocks().rate
        return reading.evidence(replace(reading.prior, log_odds=log_odds(rate), history=None))
