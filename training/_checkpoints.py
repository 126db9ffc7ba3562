"""One checkpoint a run, replaced atomically after every epoch."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from torch_siamp.io.atomic import atomic_write


class EpochCheckpoint(Checkpoint):
    def __init__(self, path: Path) -> None:
        self._path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self._path, weights_only=False)  # Here it means: with the optimiser's state.


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()  # Written by torch, a full disk would not raise OSError.
        torch.save(checkpoint, buffer)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            temporary.write_bytes(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Tensors and plain values only: nothing in the file can run."""
        data = io.BytesIO(Path(path).read_bytes())
        try:
            checkpoint = torch.load(data, map_location="cpu", weights_only=True)
        except Exception:  # The unpickler raises whatever the damage happens to cause.
            checkpoint = None
        if not isinstance(checkpoint, dict) or "pytorch-lightning_version" not in checkpoint:
            raise ValueError(f"{path}: it is truncated, corrupt or not a checkpoint; start a new run")
        return checkpoint
