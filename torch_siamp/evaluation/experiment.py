"""What a Monte Carlo comparison runs."""

import hashlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, make_dataclass, replace
from pathlib import Path
from typing import Any

from .._checks import check_choice, check_count, check_probability
from .._random import Seed
from ..io.config import from_mapping
from ..io.presets import beside, find_preset, read_preset
from ..network import SIAMP
from ..simulation import Scenario
from .functions import Factory, NamedFunction
from .receivers import Receiver

__all__ = ["Experiment"]

QUICK = {"sequences": 8, "batch_size": 4}


@dataclass(frozen=True)
class Experiment:
    """Receivers to compare on the same draws.

    Args:
        scenario: what is simulated.
        receivers: by label, a `Receiver` or a function of `(scenario, pilots)` that returns a `SIAMP` or
            any `(received, path_gain) -> Result`, or `->` scores (..., J, N) in any units.
        sweep: scenario fields and their values. Every combination is a point.
        sequences: the most sequences at a point.
        errors: stop a point once every receiver but the oracle has missed this many devices.
        batch_size: sequences drawn at once. It is part of the seed: another size gives other draws.
        seed: of the pilots and the draws. None or a generator gives a new one at each run, and the results
            record it.
        false_alarm: the P_FA at which P_MD is reported.
        first_block: overall figures pool the blocks from this one on, counting from 1.
        by_layer: also report every layer.
        reference: the receiver that the others' paired differences are taken from; the first by default.
        known_gains: if false, every receiver but the oracle gets None for the path gains.
        cpu_time: on the CPU, time the receivers by their thread's processor time, which other programs do
            not lengthen. It misses work that a receiver hands to other threads or processes.
    """

    scenario: Scenario
    receivers: Mapping[str, Receiver | Factory]
    sweep: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    sequences: int = 96
    errors: int | None = None
    batch_size: int = 16
    seed: Seed = 0
    false_alarm: float = 0.01
    first_block: int = 1
    by_layer: bool = False
    reference: str | None = None
    known_gains: bool = True
    cpu_time: bool = False

    def __post_init__(self) -> None:
        if not self.receivers:
            raise ValueError("receivers is empty; name at least one")
        for label, receiver in self.receivers.items():
            if isinstance(receiver, SIAMP) or not (isinstance(receiver, Receiver) or callable(receiver)):
                raise ValueError(
                    f"receiver {label!r} must be a Receiver or a function (scenario, pilots) -> receiver"
                )
        check_count("sequences", self.sequences, 2)
        for name in ("batch_size", "first_block", *["errors"] * (self.errors is not None)):
            check_count(name, getattr(self, name))
        check_probability("false_alarm", self.false_alarm)
        if self.reference is not None:
            check_choice("reference", self.reference, self.receivers)
        for name, values in self.sweep.items():
            check_choice("sweep field", name, [field.name for field in fields(Scenario)])
            if not len(values):
                raise ValueError(f"sweep.{name} is empty; list its values")
        for point in self.points():
            if self.first_block > (blocks := self.scenario_at(point).blocks):
                raise ValueError(f"first_block is {self.first_block}, but the scenario has {blocks} blocks")

    @classmethod
    def load(cls, source: str | Path, **changes: Any) -> "Experiment":
        """From a YAML file or a preset's name. Files that it names are looked for beside it first."""
        path = find_preset("evaluations", source)
        values = read_preset("evaluations", source) | changes

        scenario = values.pop("scenario", {})
        if not isinstance(scenario, str | dict):
            raise ValueError("scenario must be a preset's name, a file or a mapping of fields")
        typed = from_mapping(_Written, values, where=str(source))
        receivers = {
            label: read_receiver(entry, path, f"{source}: receivers.{label}")
            for label, entry in (typed.receivers or {}).items()
        }
        rest = {name: getattr(typed, name) for name in values if name != "receivers"}
        if isinstance(scenario, dict) and "fading_file" in scenario:
            scenario = scenario | {"fading_file": beside(path, scenario["fading_file"])}
        if files := rest.get("sweep", {}).get("fading_file"):
            files[:] = [beside(path, file) for file in files]
        return cls(Scenario.load(beside(path, scenario)), receivers, **rest)

    def points(self) -> list[dict[str, Any]]:
        return [
            dict(zip(self.sweep, values, strict=True)) for values in itertools.product(*self.sweep.values())
        ]

    def scenario_at(self, point: dict[str, Any]) -> Scenario:
        return Scenario.load(asdict(self.scenario), **point)

    def describe(self) -> dict[str, Any]:
        """Plain values. Models and recordings come with a hash: a changed one is another experiment."""

        def describe(receiver: Any) -> dict[str, Any]:
            if isinstance(receiver, NamedFunction):
                return asdict(receiver)
            if not isinstance(receiver, Receiver):
                return {"function": getattr(receiver, "__qualname__", type(receiver).__name__)}
            if receiver.model is None:
                return receiver.given()
            weights = find_preset("models", receiver.model, ".safetensors")
            return receiver.given() | {"model": str(receiver.model), "sha256": _digest(weights)}

        files = {self.scenario_at(point).fading_file for point in self.points()}
        recordings = {file: _digest(file) for file in sorted(filter(None, files))}
        return {field.name: getattr(self, field.name) for field in fields(self)} | {
            "recordings": recordings or None,
            "scenario": asdict(self.scenario),
            "receivers": {label: describe(receiver) for label, receiver in self.receivers.items()},
            "sweep": {name: list(values) for name, values in self.sweep.items()},
        }


def _digest(path: str | Path) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while chunk := file.read(2**20):
            digest.update(chunk)
    return digest.hexdigest()


def read_receiver(entry: Any, config: Path, where: str) -> Receiver | NamedFunction:
    """A receiver as the file `config` writes it."""
    if isinstance(entry, str):
        entry = {"function": entry}
    if isinstance(entry, Mapping) and "function" in entry:
        return from_mapping(NamedFunction, entry, where=where)
    receiver = from_mapping(Receiver, entry, where=where)
    return replace(receiver, model=beside(config, receiver.model))


# `Experiment` as a file can hold it: the same fields, with receivers as plain settings.
_FILE_TYPES = {
    "scenario": Any,
    "seed": int | None,
    "receivers": dict[str, Any],
    "sweep": dict[str, list[Any]],
}
_Written: Any = make_dataclass(
    "Experiment", [(f.name, _FILE_TYPES.get(f.name, f.type), field(default=None)) for f in fields(Experiment)]
)
