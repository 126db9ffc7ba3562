"""Detectors: who is active?"""

from .base import Detector
from .calibrated import CalibratedDetector
from .energy import EnergyDetector
from .posterior import PosteriorDetector

__all__ = ["CalibratedDetector", "Detector", "EnergyDetector", "PosteriorDetector"]

BY_NAME: dict[str, type[Detector]] = {
    "energy": EnergyDetector,
    "posterior": PosteriorDetector,
    "calibrated": CalibratedDetector,
}
