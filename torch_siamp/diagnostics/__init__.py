"""Checks of a recording before it is trusted: do the pilots explain the signal, and do the gains fit it?"""

from .gains import GainCheck, check_gains
from .mistakes import SignalCheck, check_signal

__all__ = ["GainCheck", "SignalCheck", "check_gains", "check_signal"]
