"""One training run and its folder: fit, save the best weights, test, report."""

import itertools
import logging
import re
import shlex
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_only
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from torch_siamp import save_model
from torch_siamp.io.atomic import atomic_write, write_error

from ._assembly import CHECKPOINT, Assembly
from ._config import resolve, to_yaml

CONFIG, MODEL = "config.yaml", "model.safetensors"


class Stopped(Exception):
    """A signal ended the run. The arguments are the line for the user and the exit status."""


def settings(source: str | None, resume: Path | None, changes: Iterable[tuple[str, str]]) -> dict[str, Any]:
    if resume is not None and not (resume / CONFIG).is_file():
        raise ValueError(f"{resume} is not the folder of a run: it has no {CONFIG}")
    return resolve(source if resume is None else resume / CONFIG, changes)  # type: ignore[arg-type]


def choose_folder(source: str, out: Path | None) -> Path:
    """`out`, unless it holds a run; by default the first free one of runs/NAME, runs/NAME-2 and so on."""
    if out is None:
        names = (Path(source).stem + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
        return next(folder for name in names if not (folder := Path("runs", name)).exists())
    # Under DDP the other processes start after the first has made the folder. Only the first writes.
    if _is_first() and any((out / name).exists() for name in (CONFIG, CHECKPOINT, MODEL)):
        raise ValueError(f"{out} already holds a run; continue it with --resume, or choose another --out")
    return out


def fit(config: dict[str, Any], folder: Path, device: str | None) -> None:
    _quieten()
    trainer_settings = {"enable_progress_bar": sys.stdout.isatty()} | config["trainer"]
    try:
        run = Assembly(config | {"trainer": trainer_settings | _placement(device, trainer_settings)}, folder)
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from None
    trainer, module, data = run.trainer, run.model, run.datamodule
    checkpoint = folder / CHECKPOINT
    resuming = checkpoint.is_file()
    if resuming:  # Before the stored config is replaced by one that may not fit.
        module.on_load_checkpoint(stored := trainer.strategy.checkpoint_io.load_checkpoint(checkpoint))
        if stored["epoch"] >= config["trainer"]["max_epochs"]:
            raise ValueError(f"{folder} has had {stored['epoch'] + 1} epochs; raise trainer.max_epochs")
    if _is_first():
        _write_config(config, folder)
        print(
            f"Training on {trainer.strategy.root_device}. Watch with: tensorboard --logdir {_quoted(folder)}"
        )
        sys.stdout.flush()
    try:
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint if resuming else None)
        if trainer.is_global_zero:
            save_model(module.network, folder / MODEL, scenario=data.scenario)
        trainer.test(module, datamodule=data, verbose=False)
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from None
    except (KeyboardInterrupt, SystemExit) as stop:  # Lightning turns Ctrl-C and SIGTERM into SystemExit.
        status = 143 if isinstance(stop, SIGTERMException) else 130
        raise Stopped(f"stopped; continue with: siamp-train fit --resume {_quoted(folder)}", status) from None
    except OSError as error:
        raise (error if error.strerror is None else write_error(error.filename or folder, error)) from None
    finally:
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
    if trainer.is_global_zero:
        _report(module, folder)


def _placement(device: str | None, trainer: dict[str, Any]) -> dict[str, Any]:
    """Lightning's own default would also pick Apple's MPS, which has no double precision."""
    if device is None:
        return (
            {}
            if "accelerator" in trainer
            else {"accelerator": "cuda" if torch.cuda.is_available() else "cpu"}
        )
    if not (match := re.fullmatch(r"cpu|cuda(?::(\d+))?", device)):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, got {device!r}")
    if device != "cpu" and int(match[1] or 0) >= torch.cuda.device_count():
        raise ValueError(f"--device {device}: torch finds {torch.cuda.device_count()} CUDA devices; use cpu")
    return {"accelerator": device.partition(":")[0]} | ({"devices": [int(match[1])]} if match[1] else {})


def _write_config(config: dict[str, Any], folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from None
    with atomic_write(folder / CONFIG) as temporary:
        temporary.write_text(to_yaml(config), encoding="utf-8")


def _report(module: Any, folder: Path) -> None:
    print(f"{'Test set':10}{'mean block NMSE':>17}{'P_MD at P_FA = 0.01':>22}{'diverged':>11}")
    for name in ("exact", "trained"):
        values = module.tallies[name].scalars()
        nmse, missed, diverged = values["nmse_db"], values["missed_detection"], values["diverged"]
        print(f"{name:10}{nmse:14.2f} dB{missed:22.4f}{diverged:11.1%}")
    if module.skipped_steps:
        print(f"Steps skipped because they were not finite: {module.skipped_steps}")
    if not module.tallies["trained"].scalars()["loss"] < module.tallies["exact"].scalars()["loss"]:
        warnings.warn(
            "the trained network is no better than the exact one; lower model.learning_rate or train longer",
            stacklevel=1,
        )
    print(f"Model: {folder / MODEL}\nLogs:  {folder}")


def _quieten() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    # These are about how Lightning calls other libraries, which a user cannot change.
    warnings.filterwarnings("ignore", ".*LeafSpec")
    warnings.filterwarnings("ignore", category=DeprecationWarning)
    # Checkpoints fall between epochs, and the batches follow from the epoch.
    warnings.filterwarnings("ignore", ".*resuming from a checkpoint that ended before the epoch ended")


def _is_first() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def _quoted(folder: Path) -> str:
    return shlex.quote(folder.as_posix())
