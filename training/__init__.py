"""Training with Lightning. The library never imports this package."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .best import BestWeights
    from .calibration import Calibration
    from .dashboard import Dashboard
    from .data import ScenarioData
    from .module import ReceiverModule
    from .recorded import RecordedData
    from .schedules import LayerByLayer, WarmupCosine

__all__ = [
    "BestWeights",
    "Calibration",
    "Dashboard",
    "LayerByLayer",
    "ReceiverModule",
    "RecordedData",
    "ScenarioData",
    "WarmupCosine",
]

# Names load on first use, so that `siamp-train --help` does not wait for Lightning.
_HOMES = {
    "BestWeights": "best",
    "Calibration": "calibration",
    "Dashboard": "dashboard",
    "LayerByLayer": "schedules",
    "ReceiverModule": "module",
    "RecordedData": "recorded",
    "ScenarioData": "data",
    "WarmupCosine": "schedules",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
