"""A run's settings: a preset or a file, with changes from the command line, checked before the run."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer

from torch_siamp import SIAMP, Scenario
from torch_siamp._checks import check_choice, suggest
from torch_siamp.io.config import from_mapping, parse_value
from torch_siamp.io.presets import CONFIG_VERSION, beside, find_preset, preset_names, read_preset

from .data import ScenarioData
from .module import ReceiverModule

_SECTIONS = ("data", "network", "model", "trainer")
_FILES = (("data", "scenario"), ("data", "pilots"), ("network", "start_from"))
_TRAINER_DEFAULTS = {
    "max_epochs": 10,
    "devices": 1,
    "gradient_clip_val": 10.0,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_TRAINER_FIXED = {
    "default_root_dir": "use --out",
    "enable_checkpointing": "every run keeps a checkpoint",
    "precision": "training is in single precision",
}


def resolve(source: str | Path, changes: Iterable[tuple[str, str]] = ()) -> dict[str, Any]:
    """The config with `changes` (dotted key, YAML text) applied, and the defaults and scenario spelt out."""
    config = _read(source)
    for key, text in changes:
        _assign(config, key, parse_value(text, f"--{key}"))
    try:
        return _checked(config)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def to_yaml(config: Mapping[str, Any]) -> str:
    return yaml.safe_dump({"version": CONFIG_VERSION, **config}, sort_keys=False)


def _read(source: str | Path) -> dict[str, Any]:
    config = read_preset("training", source)
    for name, key in _FILES:
        if isinstance(config.get(name), dict) and key in config[name]:
            config[name][key] = beside(find_preset("training", source), config[name][key])
    if "preset" not in config:
        return config
    name = str(config.pop("preset"))
    check_choice("preset", name, preset_names("training"))
    base = read_preset("training", name)
    for name, section in config.items():
        if not isinstance(section, dict):
            base[name] = base.get(name) if section is None else section
            continue
        for key, value in section.items():
            if key == "scenario" and isinstance(value, dict) and "preset" not in value:
                for field, item in value.items():
                    _assign(base, f"{name}.{key}.{field}", item)
            else:
                _assign(base, f"{name}.{key}", value)
    return base


def _assign(config: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for name in parents:
        section = config.get(name)
        if not isinstance(section, dict):
            named = {"scenario": "preset", "denoiser": "class_path", "base": "class_path"}.get(name)
            config[name] = {named: section} if named and section is not None else {}
        config = config[name]
    config[last] = value


def _checked(config: dict[str, Any]) -> dict[str, Any]:
    for name, section in config.items():
        if name not in _SECTIONS:
            raise ValueError(f"unknown key {name!r}{suggest(name, (*_SECTIONS, 'preset', 'version'))}")
        if not isinstance(section, dict | None):
            raise ValueError(f"{name} must be a section of `key: value` lines, got {section!r}")
    data, network, model, trainer = (config.get(name) or {} for name in _SECTIONS)

    hints: dict[str, Any] = {"scenario": str | dict[str, Any], "pilots": int | str}
    data = _arguments("data", data, ScenarioData, hints)
    data["scenario"] = dataclasses.asdict(Scenario.load(data["scenario"]))
    if isinstance(data["pilots"], str):
        data["pilots"] = str(Path(data["pilots"]).absolute())

    hints = {"denoiser": str | dict[str, Any] | None, "start_from": str | None}
    hints |= {"trainable": bool | str | list[str], "pilots": None, "activity": None}
    network = _arguments("network", network, SIAMP, hints, fill=False)
    defaults: dict[str, Any] = {} if network.get("start_from") else {"denoiser": "soft", "num_layers": 10}
    defaults["trainable"] = True
    network = defaults | network
    if network.get("start_from") and Path(network["start_from"]).is_file():
        network["start_from"] = str(Path(network["start_from"]).absolute())

    model = _arguments("model", model, ReceiverModule, {"network": None})
    for name, reason in _TRAINER_FIXED.items():
        if name in trainer:
            raise ValueError(f"leave out trainer.{name}: {reason}")
    hints = dict.fromkeys(inspect.signature(Trainer).parameters, Any)
    trainer = _arguments("trainer", trainer, Trainer, hints | {"max_epochs": int}, fill=False)
    if trainer.get("max_epochs", 1) < 1:
        raise ValueError(f"trainer.max_epochs must be at least 1, got {trainer['max_epochs']}")
    return {"data": data, "network": network, "model": model, "trainer": _TRAINER_DEFAULTS | trainer}


def _arguments(
    section: str,
    given: Mapping[str, Any],
    target: Callable[..., Any],
    hints: dict[str, Any],
    fill: bool = True,
) -> dict[str, Any]:
    """`given` checked against the signature of `target`. `hints` changes types; None removes a name."""
    parameters = inspect.signature(target).parameters
    kinds = {name: parameter.annotation for name, parameter in parameters.items()} | hints
    fields = []
    for name, kind in kinds.items():
        if kind is not None:
            default = parameters[name].default if fill else None
            optional: Any = {} if default is inspect.Parameter.empty else {"default": default}
            fields.append((name, kind, dataclasses.field(kw_only=True, **optional)))
    inner = dataclasses.make_dataclass("Section", fields)
    values = getattr(
        from_mapping(dataclasses.make_dataclass("Config", [(section, inner)]), {section: given}), section
    )
    return {name: value for name, value in vars(values).items() if fill or name in given}
