"""Saved networks: safetensors with a versioned description. Loading runs no code from the file."""

import dataclasses
import hashlib
import inspect
import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import safetensors.torch
import torch
from torch import Tensor

from .. import __version__
from .._checks import check_choice
from .._stack import learned_names
from ..activity import MarkovActivity
from ..denoisers import Denoiser, MMSEDenoiser, NeuralDenoiser, RadialDenoiser, SoftThresholdDenoiser
from ..network import SIAMP
from .atomic import StrPath, atomic_write
from .presets import find_preset, preset_names

if TYPE_CHECKING:
    from ..simulation import Scenario

__all__ = ["describe_model", "load_model", "pretrained", "save_model"]

FORMAT_VERSION = 1

_KEY, _SUFFIX = "torch_siamp", ".safetensors"
_ANALYTIC: dict[str, type[RadialDenoiser]] = {"mmse": MMSEDenoiser, "soft": SoftThresholdDenoiser}
_FIELDS = {"denoiser": dict, "settings": dict, "pilot_length": int, "devices": int, "checksum": str}
# Learned values mean something else, or have no place, once one of these changes.
_STRUCTURE = ("num_layers", "tied", "damping", "onsager", "iteration", "normalize_pilots")


def save_model(net: SIAMP, path: StrPath, *, scenario: "Scenario | None" = None) -> None:
    """Write the network's settings, activity chain and weights, atomically.

    The pilots are stored only if the matched filter was learned.

    Args:
        net: the network.
        path: usually a name that ends in .safetensors.
        scenario: what it was trained on, kept for `describe_model`.
    """
    if not isinstance(net, SIAMP):
        raise ValueError(f"save_model takes a SIAMP and then a path, got {type(net).__name__} first")
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in _stored(net).items()}
    for name, value in tensors.items():
        if not value.isfinite().all():
            raise ValueError(f"cannot write {path}: {name} is not finite")
    description = {
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "denoiser": _describe_denoiser(net.denoiser),
        "settings": net.settings(),
        "pilot_length": net.pilots.shape[0],
        "devices": net.pilots.shape[1],
        "scenario": None if scenario is None else dataclasses.asdict(scenario),
        "checksum": _checksum(tensors),
    }
    data = safetensors.torch.save(tensors, {_KEY: json.dumps(description, default=lambda x: x.item())})
    with atomic_write(path) as temporary:
        temporary.write_bytes(data)


def load_model(path: StrPath, pilots: Any, *, denoiser: Denoiser | None = None, **overrides: Any) -> SIAMP:
    """Rebuild a saved network around `pilots`, in their precision and on their device.

    Its weights are frozen, so results carry no autograd graph. To fine-tune, pass `trainable=True` or
    names, as for `SIAMP`: those parameters get gradients, and any that the file lacks start at zero.

    Args:
        path: a file from `save_model` or `siamp-train`, or the name of a shipped model.
        pilots: S, as for `SIAMP`. Another size than the model's gives a warning. A model with a learned
            matched filter refuses all pilots but its own.
        denoiser: an instance of your own class, if the model was built with one. It takes the saved weights.
        **overrides: keywords of `SIAMP`, such as `side_information`, `false_alarm` or `activity`.

    Raises:
        ValueError: The file is missing, corrupt, foreign or too new, or the arguments do not fit it.
    """
    description, tensors = _read(path)
    saved = description["settings"]
    keywords = [name for name in inspect.signature(SIAMP).parameters if name not in ("pilots", "denoiser")]
    for name in overrides:
        check_choice("keyword", name, keywords)
    if unknown := sorted(set(saved) - set(keywords)):
        raise ValueError(f"{path}: this release has no setting {unknown[0]!r}; upgrade torch-siamp")
    trained = any(name.startswith("layers.") or name == "matched_filter" for name in tensors)
    for name in _STRUCTURE:
        free = not trained or (name == "num_layers" and saved.get("tied"))
        if not free and name in overrides and overrides[name] != saved.get(name):
            raise ValueError(
                f"{path}: its weights are for {name}={saved.get(name)!r}, not {overrides[name]!r}; "
                "leave that setting out"
            )

    if denoiser is None:
        denoiser = _build_denoiser(description["denoiser"], path)
    elif not isinstance(denoiser, Denoiser):
        raise ValueError(f"denoiser must be a Denoiser instance, got {denoiser!r}")
    elif _class_names(_describe_denoiser(denoiser)) != _class_names(description["denoiser"]):
        if "custom" not in _class_names(description["denoiser"]):
            raise ValueError(f"{path}: it was saved with another denoiser; leave `denoiser` out")
        raise ValueError(f"{path}: {type(denoiser).__name__} is not the denoiser that it was saved with")
    if "activity" in overrides:  # The caller's chain replaces the learned one too.
        tensors = {name: value for name, value in tensors.items() if not name.startswith("activity.")}
    else:
        overrides["activity"] = MarkovActivity(*tensors.pop("activity.start").unbind())
    tuned = learned_names(overrides.pop("trainable", False), denoiser)
    try:
        held = learned_names(saved.get("trainable", False), denoiser)
        settings = saved | overrides | {"trainable": [*held, *tuned]}
        net = SIAMP(pilots, denoiser, **settings)
    except TypeError as error:
        raise ValueError(f"{path}: a setting has the wrong type ({error})") from None

    _check_pilots(net, description, tensors, path, trained)
    _fill(net, tensors, path, held)
    for name, parameter in net.named_parameters():
        parameter.requires_grad_(_learned_as(net, name) in tuned)
    return net.train(bool(tuned))


def pretrained(name: str, pilots: Any, **overrides: Any) -> SIAMP:
    """A model shipped in the package, such as "soft-m2-l450". The arguments are those of `load_model`.

    Example:
        >>> from torch_siamp import Scenario
        >>> len(pretrained("soft-m2-l450", Scenario.load("paper-soft-m2").make_pilots()).layers)
        10
    """
    check_choice("pretrained model", name, preset_names("models", _SUFFIX))
    return load_model(name, pilots, **overrides)


def describe_model(path: StrPath) -> dict[str, Any]:
    """What a saved or shipped model says about itself, as plain values.

    The keys include `denoiser`, `settings`, `pilot_length`, `devices` and `scenario`, which holds the fields
    of the `Scenario` it was trained on, or None.
    """
    return _read(path)[0]


def _stored(net: SIAMP) -> dict[str, Tensor]:
    """The tensors that a file holds: tied layers once, and the pilots only beside a learned filter."""
    tied = net.settings()["tied"]
    return {
        name: value
        for name, value in net.state_dict().items()
        if not (name.startswith("pilots.") and net.matched_filter is None)
        and not (tied and name.startswith("layers.") and not name.startswith("layers.0."))
    }


def _checksum(tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _read(path: StrPath) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if Path(path).is_dir() and str(path) not in preset_names("models", _SUFFIX):
        raise ValueError(f"{path} is a folder; give the model's file, such as model.safetensors in it")
    file = find_preset("models", str(path), _SUFFIX)
    with open(file, "rb") as stream:
        if stream.read(4) == b"PK\x03\x04":
            raise ValueError(
                f"{path}: it is a checkpoint or another archive, not a model; "
                "give the .safetensors file from siamp-train or save_model"
            )
    corrupt = ValueError(f"{path}: the file is truncated, corrupt or not a model; copy or save it again")
    try:
        with safetensors.safe_open(file, "pt") as opened:
            text = (opened.metadata() or {}).get(_KEY)
            names = opened.keys() if text else []
            tensors = {name: opened.get_tensor(name).clone() for name in names}
        description = json.loads(text or "null")
    except (safetensors.SafetensorError, ValueError, RecursionError):
        raise corrupt from None
    if text is None:
        raise ValueError(f"{path}: another program wrote it; give a model from siamp-train or save_model")
    if not isinstance(description, dict) or not isinstance(description.get("version"), int):
        raise corrupt
    if description["version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path}: it has format version {description['version']}, and this release reads "
            f"{FORMAT_VERSION}; upgrade torch-siamp"
        )
    if not all(isinstance(description.get(name), kind) for name, kind in _FIELDS.items()):
        raise corrupt
    if description["checksum"] != _checksum(tensors) or "activity.start" not in tensors:
        raise corrupt
    return description, tensors


def _describe_denoiser(denoiser: Denoiser) -> dict[str, Any]:
    for name, kind in _ANALYTIC.items():
        if type(denoiser) is kind:
            return {"name": name}
    if type(denoiser) is NeuralDenoiser:
        base = _describe_denoiser(denoiser.base)
        return {"name": "neural", "base": base, "hidden": denoiser.encode.out_features}
    return {"name": "custom", "class": type(denoiser).__name__}


def _class_names(description: Any) -> list[Any]:
    """The kinds of denoiser, outermost first. Users' classes are all "custom", so they may be renamed."""
    if not isinstance(description, dict):
        return []
    return [description.get("name"), *_class_names(description.get("base"))]


def _build_denoiser(description: dict[str, Any], path: StrPath) -> RadialDenoiser:
    name = str(description.get("name"))
    if name in _ANALYTIC:
        return _ANALYTIC[name]()
    if name == "neural" and isinstance(description.get("base"), dict):
        with torch.random.fork_rng(devices=[]):  # Loading leaves the caller's random numbers alone.
            return NeuralDenoiser(_build_denoiser(description["base"], path), description.get("hidden", 0))
    if name == "custom":
        raise ValueError(
            f"{path}: it was built with the class {description.get('class')!r}, which the file does not "
            "hold; in Python, pass an instance as load_model(..., denoiser=)"
        )
    raise ValueError(f"{path}: this release has no denoiser {name!r}; upgrade torch-siamp")


def _check_pilots(
    net: SIAMP, description: dict[str, Any], tensors: dict[str, Tensor], path: StrPath, trained: bool
) -> None:
    expected, given = (description["pilot_length"], description["devices"]), net.pilots.shape
    if "pilots.planes" in tensors:
        own, planes = tensors["pilots.planes"], net.state_dict()["pilots.planes"].cpu()
        if expected != given or (own - planes).norm() > 1e-4 * own.norm():
            raise ValueError(
                f"{path}: its matched filter was learned for other pilots, of size {expected}; "
                "use those, or a model without a learned filter"
            )
    elif trained and expected != given:
        warnings.warn(
            f"{path} was trained for pilots of size (L, N) = {expected}, and these are {given}: "
            "it may do worse than the exact algorithm",
            stacklevel=3,
        )


def _fill(net: SIAMP, tensors: dict[str, Tensor], path: StrPath, held: tuple[str, ...]) -> None:
    """Copy `tensors` into `net`. Only parameters that the saved network did not have may be missing."""
    places = {name: value for name, value in _stored(net).items() if not name.startswith("pilots.")}
    weights = {name: value for name, value in tensors.items() if not name.startswith("pilots.")}
    for name in sorted({*places, *weights}):
        if name in weights:
            fits = name in places and places[name].shape == weights[name].shape
        else:
            fits = name.startswith("activity.") or _learned_as(net, name) not in (*held, "denoiser")
        if not fits:
            raise ValueError(
                f"{path}: the weights and the network differ at {name!r}; "
                "build the denoiser as it was when the model was saved"
            )
    net.load_state_dict(weights, strict=False)


def _learned_as(net: SIAMP, name: str) -> str:
    """The name in `trainable` that stands for the tensor `name` of the network."""
    if not name.startswith("layers."):
        return name.partition(".")[0]
    owner, _, leaf = name.rpartition(".")
    if owner.count(".") == 1:
        return leaf
    module = net.get_submodule(owner)
    return leaf if isinstance(module, Denoiser) and leaf in module.learnable else "denoiser"
