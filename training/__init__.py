"""Training with Lightning. The library never imports this package."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .data import ScenarioData
    from .module import ReceiverModule

__all__ = ["ReceiverModule", "ScenarioData"]

# Names load on first use, so that `siamp-train --help` does not wait for Lightning.
_HOMES = {"ReceiverModule": "module", "ScenarioData": "data"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
