"""Compare receivers by Monte Carlo, and predict them by state evolution."""

from .baselines import ScaledSoftThreshold, oracle_lmmse, search_thresholds
from .colours import RECEIVER_COLOURS, receiver_colours
from .experiment import Experiment
from .figures import reproduce
from .metrics import block_nmse_db, detection_curve, missed_detection, pooled_nmse_db
from .monte_carlo import evaluate
from .omp import simultaneous_omp
from .plots import plot_results
from .receivers import Receiver
from .results import Results
from .theory import shortest_pilot_length, state_evolution

__all__ = [
    "RECEIVER_COLOURS",
    "Experiment",
    "Receiver",
    "Results",
    "ScaledSoftThreshold",
    "block_nmse_db",
    "detection_curve",
    "evaluate",
    "missed_detection",
    "oracle_lmmse",
    "plot_results",
    "pooled_nmse_db",
    "receiver_colours",
    "reproduce",
    "search_thresholds",
    "shortest_pilot_length",
    "simultaneous_omp",
    "state_evolution",
]
