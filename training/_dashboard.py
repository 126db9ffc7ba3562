"""What a run writes for TensorBoard."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.backends.backend_agg import FigureCanvasAgg
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from . import _figures
from .data import ScenarioData

# The columns of TensorBoard's table of hyperparameters.
_HEADLINE = ("validation/nmse_db", "validation/missed_detection")


class Dashboard(Callback):
    """Logs a `ReceiverModule`'s results. The exact algorithm's go to a run of their own, `exact`, under the
    same tags, so that TensorBoard draws both in one chart."""

    def __init__(self) -> None:
        self._antennas = 1
        self._exact: SummaryWriter | None = None

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        values = {"network": module.network.settings(), "model": module.settings()}
        values["network"]["denoiser"] = type(module.network.denoiser).__name__
        values["trainer"] = {"max_epochs": trainer.max_epochs, "processes": trainer.world_size}
        if isinstance(data := getattr(trainer, "datamodule", None), ScenarioData):
            values["scenario"] = dataclasses.asdict(data.scenario)
            values["data"] = {name: getattr(data, name) for name in ("batch_size", "steps_per_epoch", "seed")}
        for logger in trainer.loggers:
            if not isinstance(logger, TensorBoardLogger):
                logger.log_hyperparams(values)
            elif trainer.is_global_zero:
                _declare_hyperparameters(logger.experiment, values)

    def on_validation_batch_start(
        self, trainer: Trainer, module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._antennas = batch.channels.shape[-1]

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.sanity_checking or not trainer.is_global_zero:
            return
        self._log_scalars(trainer, module, "validation")
        for board in _boards(trainer):
            figures = {
                "nmse_by_layer": _figures.nmse_by_layer(module.tallies),
                "detection": _figures.detection(module.tallies),
                "thresholds_by_layer": _figures.thresholds(module.network, self._antennas),
            }
            for name, figure in figures.items():
                canvas = FigureCanvasAgg(figure)  # Not through pyplot, which may look for a screen.
                canvas.draw()
                image = np.asarray(canvas.buffer_rgba())[..., :3]
                board.experiment.add_image(f"figures/{name}", image, trainer.global_step, dataformats="HWC")
            board.experiment.flush()

    def on_test_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero:
            self._log_scalars(trainer, module, "test")

    def teardown(self, trainer: Trainer, module: Any, stage: str) -> None:
        if self._exact is not None:
            self._exact.close()
            self._exact = None

    def _log_scalars(self, trainer: Trainer, module: Any, split: str) -> None:
        trained, exact = (module.tallies[name].scalars() for name in ("trained", "exact"))
        for logger in trainer.loggers:
            logger.log_metrics({f"{split}/{name}": x for name, x in trained.items()}, trainer.global_step)
        for board in _boards(trainer):
            self._exact = self._exact or SummaryWriter(str(Path(board.log_dir) / "exact"))
            for name, value in exact.items():
                self._exact.add_scalar(f"{split}/{name}", value, trainer.global_step)
            self._exact.flush()


def _boards(trainer: Trainer) -> list[TensorBoardLogger]:
    return [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)][:1]


def _declare_hyperparameters(writer: SummaryWriter, sections: dict[str, dict[str, Any]]) -> None:
    """Lightning's own method would put a made-up first point on each metric's curve."""
    flat = {
        f"{section}.{name}": value if isinstance(value, int | float) else str(value)
        for section, values in sections.items()
        for name, value in values.items()
    }
    for summary in hparams(flat, dict.fromkeys(_HEADLINE, 0.0)):
        writer._get_file_writer().add_summary(summary)
