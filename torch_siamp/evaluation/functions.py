"""Any receiver, a user's own function included, made ready to run."""

import copy
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..io.models import describe_model
from ..io.parts import import_name
from ..network import SIAMP
from ..pilots import Pilots
from ..result import Result
from ..simulation import Draw, Scenario
from .receivers import Receiver, network_runner, prepare

Runner = Callable[[Draw, bool], Result | Tensor]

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


def prepare_any(label: str, given: Receiver | Factory, scenario: Scenario, pilots: Any) -> tuple[Runner, Any]:
    """What runs a batch, and the pilots to send it: the scenario's, unless a model brings learned ones.

    A function gets copies, so nothing that it does in place reaches the others.
    """
    if isinstance(given, Receiver):
        if given.model is not None and describe_model(given.model)["own_pilots"]:
            pilots = _fitting(label, given.build(None).pilots.to(pilots.device), scenario)
        elif given.model is None and not given.oracle:
            given = replace(given, field=given.field or scenario.field)
        return prepare(given, scenario, pilots), pilots
    try:
        receiver = given(scenario, copy.deepcopy(pilots))
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"receiver {label!r} failed when called with (scenario, pilots): {error}. If it takes "
            "(received, path_gain), pass `lambda scenario, pilots: receiver`"
        ) from error
    if isinstance(receiver, SIAMP):
        if receiver.pilots.was_learned or "pilots" in receiver.settings()["trainable"]:
            pilots = _fitting(label, receiver.pilots, scenario)
        return network_runner(receiver), pilots
    if not callable(receiver):
        raise ValueError(
            f"receiver {label!r} must return a function (received, path_gain), got {type(receiver).__name__}"
        )

    def run(draw: Draw, by_layer: bool) -> Result | Tensor:
        output = receiver(draw.received.clone(), copy.deepcopy(draw.path_gain))
        return _checked(f"receiver {label!r}", output, draw)

    return run, pilots


def _fitting(label: str, pilots: Pilots, scenario: Scenario) -> Pilots:
    wanted = (scenario.pilot_length, scenario.devices), scenario.field
    if (pilots.shape, pilots.field) != wanted:
        raise ValueError(
            f"receiver {label!r} has its own {pilots.field} pilots of shape {pilots.shape}, "
            f"but the scenario is {wanted[1]} with (L, N) = {wanted[0]}; make them agree"
        )
    return pilots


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
