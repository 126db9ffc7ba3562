"""Receivers that are a user's own function."""

import copy
import importlib
import inspect
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..network import SIAMP
from ..result import Result
from ..simulation import Draw, Scenario
from .receivers import prepare

Factory = Callable[[Scenario, Any], Callable[..., Any]]
"""From a scenario and its pilots to `(received, path_gain) -> Result`, or `->` scores (..., J, N)."""


@dataclass(frozen=True)
class NamedFunction:
    """A `Factory` as a config names it: by import path, with keyword arguments."""

    function: str
    arguments: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not callable(found := import_name(self.function, "receiver")):
            raise ValueError(f"{self.function} must be a function (scenario, pilots), got {found!r}")
        try:
            inspect.signature(found).bind(None, None, **self.arguments)
        except TypeError as error:
            raise ValueError(f"cannot call {self.function}(scenario, pilots, **arguments): {error}") from None

    def __call__(self, scenario: Scenario, pilots: Any) -> Any:
        return import_name(self.function, "receiver")(scenario, pilots, **self.arguments)


def prepare_function(
    label: str, factory: Factory, scenario: Scenario, pilots: Any
) -> Callable[[Draw, bool], Result | Tensor]:
    """Build the receiver. It gets copies, so nothing that it does in place reaches the others."""
    receiver = factory(scenario, copy.deepcopy(pilots))
    if isinstance(receiver, SIAMP):
        return prepare(lambda *_: receiver, scenario, pilots)
    if not callable(receiver):
        raise ValueError(
            f"receiver {label!r} must return a function (received, path_gain), got {type(receiver).__name__}"
        )

    def run(draw: Draw, by_layer: bool) -> Result | Tensor:
        return _checked(f"receiver {label!r}", receiver(draw.received.clone(), draw.path_gain.clone()), draw)

    return run


def _checked(name: str, output: Any, draw: Draw) -> Result | Tensor:
    if not isinstance(output, Result):
        return _scores(f"the scores of {name}", output, draw.active)
    blocks = draw.active[..., 0]
    shapes = {"channels": draw.channels, "active": draw.active}
    shapes |= dict.fromkeys(("noise_variance", "converged", "diverged"), blocks)
    found = {key: _shaped(f"`{key}` of {name}", getattr(output, key), like) for key, like in shapes.items()}
    found |= {key: found[key].bool() for key in ("active", "converged", "diverged")}
    for key in ("score", "statistic"):
        found[key] = _scores(f"`{key}` of {name}", getattr(output, key), draw.active)
    if not found["channels"].isfinite().all():
        raise ValueError(f"`channels` of {name} must be finite")
    return replace(output, **found)  # type: ignore[arg-type]


def _scores(name: str, value: Any, active: Tensor) -> Tensor:
    score = _shaped(name, value, active)
    if score.is_complex():
        raise ValueError(f"{name} must be real; take the magnitude")
    return score if score.dtype in (torch.float32, torch.float64) else score.cpu().double()


def _shaped(name: str, value: Any, like: Tensor) -> Tensor:
    if isinstance(value, np.ndarray):
        value = torch.from_numpy(value.copy())
    if not isinstance(value, Tensor) or value.shape != like.shape:
        got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"{name} must be an array of shape {tuple(like.shape)}, got {got}")
    if value.isnan().any():
        raise ValueError(f"{name} must not hold NaN")
    return value.to(like.device)


def import_name(name: str, role: str) -> Any:
    module, _, attribute = name.replace(":", ".").rpartition(".")
    if not module:
        raise ValueError(f"unknown {role} {name!r} (your own is written module.name)")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise ValueError(f"cannot import the {role} {name!r}: {error}") from None
