"""The two-state Markov chain that says which devices are active."""

from .chain import Chain
from .markov import PROBABILITY_MARGIN, MarkovActivity, log_odds

__all__ = ["PROBABILITY_MARGIN", "Chain", "MarkovActivity", "log_odds"]
