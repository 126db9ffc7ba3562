"""From a checked config to Lightning's objects, through LightningCLI."""

import inspect
import re
import warnings
from pathlib import Path
from typing import Any

from jsonargparse import ArgumentError
from lightning.pytorch import Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger

from torch_siamp import SIAMP, Denoiser, load_model
from torch_siamp._checks import check_choice, suggest
from torch_siamp._random import derive_seed
from torch_siamp.denoisers import NeuralDenoiser

from ._checkpoints import AtomicCheckpointIO, EpochCheckpoint
from .data import ScenarioData
from .module import ReceiverModule

CHECKPOINT = "last.ckpt"

_DENOISERS = {
    "soft": "torch_siamp.denoisers.SoftThresholdDenoiser",
    "mmse": "torch_siamp.denoisers.MMSEDenoiser",
    "neural": "torch_siamp.denoisers.NeuralDenoiser",
}
_NOISE = (
    *("Does not validate against", "Subtypes:", "Errors:", "Expected a <class 'NoneType'>"),
    *("Given value type:", "Given value: {", "Given value: Namespace"),
)


class _Network:
    """The `network` section. It is built after the data, whose pilots and activity chain it takes."""

    def __init__(
        self,
        data: ScenarioData,
        settings: dict[str, Any],
        denoiser: Denoiser | None = None,
        start_from: str | None = None,
    ) -> None:
        if start_from is not None:
            self.built = load_model(start_from, data.pilots, denoiser=denoiser, **settings)
        elif denoiser is None:
            raise ValueError("network.denoiser is empty; name one, or give network.start_from")
        else:
            self.built = SIAMP(data.pilots, denoiser, data.scenario.activity, **settings)


class _Board(TensorBoardLogger):
    def save(self) -> None:
        """Writes no hparams.yaml: the folder has the whole config."""


class Assembly(LightningCLI):
    """Builds `datamodule`, `model` and `trainer` for a run in `folder`. It writes nothing."""

    def __init__(self, config: dict[str, Any], folder: Path) -> None:
        self._folder = folder
        settings = dict(config["network"])
        denoiser, start_from = _spelt_out(settings.pop("denoiser", None)), settings.pop("start_from", None)
        network = {"settings": settings, "denoiser": denoiser, "start_from": start_from}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "LightningCLI's args parameter")
                super().__init__(
                    ReceiverModule,
                    ScenarioData,
                    save_config_callback=None,
                    seed_everything_default=derive_seed(config["data"]["seed"], "weights") % 2**32,
                    parser_kwargs={"exit_on_error": False},
                    args=config | {"network": network},
                    run=False,
                    auto_configure_optimizers=False,
                    load_from_checkpoint_support=False,
                )
        except ArgumentError as error:
            raise ValueError(_shortened(str(error))) from None

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(_Network, "network")
        parser.link_arguments("data", "network.data", apply_on="instantiate")
        parser.link_arguments("network.built", "model.network", apply_on="instantiate")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config_init["trainer"]
        board = _Board(self._folder, name="", version="", default_hp_metric=False)
        loggers = [] if given["logger"] is False else [board, *_listed(given["logger"])]
        return super().instantiate_trainer(
            default_root_dir=self._folder,
            logger=loggers,
            callbacks=[*_listed(given["callbacks"]), EpochCheckpoint(self._folder / CHECKPOINT)],
            plugins=[*_listed(given["plugins"]), AtomicCheckpointIO()],
            **kwargs,
        )


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None or value is True else [value]


def _spelt_out(denoiser: Any) -> Any:
    """A denoiser as `class_path` and `init_args`, with the short names replaced."""
    if denoiser is None:
        return None
    spec = dict(denoiser) if isinstance(denoiser, dict) else {"class_path": denoiser}
    for key in spec:
        if key not in ("class_path", "init_args"):
            raise ValueError(
                f"unknown key {key!r} in network.denoiser{suggest(key, ('class_path', 'init_args'))}"
            )
    name, arguments = str(spec.get("class_path")), spec.get("init_args") or {}
    if name not in _DENOISERS and "." not in name:
        raise ValueError(
            f"unknown denoiser {name!r} (your own class is written module.Class){suggest(name, _DENOISERS)}"
        )
    if name == "neural" and isinstance(arguments, dict):
        for key in arguments:
            check_choice("key in init_args", key, inspect.signature(NeuralDenoiser).parameters)
        if "base" not in arguments:
            raise ValueError(
                "the neural denoiser needs a base: {class_path: neural, init_args: {base: soft}}"
            )
        arguments = arguments | {"base": _spelt_out(arguments["base"])}
    return {"class_path": _DENOISERS.get(name, name), "init_args": arguments}


def _shortened(message: str) -> str:
    """jsonargparse's report in one line, without its list of the types that it tried."""
    lines = [line.strip(" -") for line in message.splitlines()]
    kept = dict.fromkeys(line for line in lines if line and not line.startswith(_NOISE))
    return re.sub(r'Parser key "(.*?)"', r"\1", " ".join(kept))
