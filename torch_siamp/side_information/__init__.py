"""Side information: what other blocks say about this one, as a prior for each device."""

from .base import SideInformation
from .causal import MarkovFilter, NoSideInformation, PerfectSideInformation, PreviousBlock
from .markov import MarkovSideInformation, State
from .recurrent import RecurrentPredictor
from .smoothing import MarkovSmoother
from .track_smoothing import ChannelSmoother
from .tracking import ChannelTracker

__all__ = [
    "ChannelSmoother",
    "ChannelTracker",
    "MarkovFilter",
    "MarkovSideInformation",
    "MarkovSmoother",
    "NoSideInformation",
    "PerfectSideInformation",
    "PreviousBlock",
    "RecurrentPredictor",
    "SideInformation",
    "State",
]

BY_NAME: dict[str, type[SideInformation]] = {
    "none": NoSideInformation,
    "previous": PreviousBlock,
    "filter": MarkovFilter,
    "smooth": MarkovSmoother,
    "perfect": PerfectSideInformation,
    "recurrent": RecurrentPredictor,
    "track": ChannelTracker,
    "track-smooth": ChannelSmoother,
}
