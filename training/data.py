"""Simulated sequences: fresh at every training step, fixed for validation and test."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from torch_siamp._checks import check_choice, check_count
from torch_siamp._random import derive_seed
from torch_siamp._records import map_tensors
from torch_siamp.io import load_pilots
from torch_siamp.pilots import DensePilots, Pilots
from torch_siamp.simulation import Draw, Scenario

_EVALUATION_BATCH = 16


class ScenarioData(LightningDataModule):
    """Draws from a scenario. Each is a function of (seed, split, rank, step), so a resumed run sees the same.

    Args:
        scenario: a `Scenario`, or whatever `Scenario.load` takes: a preset's name, a file or a mapping.
        pilots: a seed for `Scenario.make_pilots`, or a .npz or .mat file with the variable `pilots`. In
            Python, the pilots themselves also do.
        batch_size: sequences a step, in each process.
        steps_per_epoch: steps between validations.
        validation_sequences: the size of the set that picks the best weights.
        test_sequences: the size of the set that is only reported on.
        seed: of all three splits.
    """

    def __init__(
        self,
        scenario: Any,
        pilots: Any = 0,
        batch_size: int = 4,
        steps_per_epoch: int = 50,
        validation_sequences: int = 16,
        test_sequences: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        check_count("steps_per_epoch", steps_per_epoch)
        check_count("validation_sequences", validation_sequences)
        check_count("test_sequences", test_sequences)
        self.scenario = scenario if isinstance(scenario, Scenario) else Scenario.load(scenario)
        if isinstance(pilots, int):
            pilots = self.scenario.make_pilots(pilots)
        elif isinstance(pilots, str) or hasattr(pilots, "__fspath__"):
            pilots = torch.from_numpy(load_pilots(pilots).astype("complex64"))
        self.pilots = pilots
        self._operator = pilots if isinstance(pilots, Pilots) else DensePilots(pilots, normalize=False)
        if self._operator.shape != (expected := (self.scenario.pilot_length, self.scenario.devices)):
            raise ValueError(
                f"the pilots have size {self._operator.shape}, and the scenario has (L, N) = "
                f"{expected}; make them agree"
            )
        self.batch_size, self.steps_per_epoch, self.seed = batch_size, steps_per_epoch, seed
        self._sequences = {"validation": validation_sequences, "test": test_sequences}

    def draw(self, split: str, step: int, rank: int = 0) -> Draw:
        """Batch number `step` of "train", "validation" or "test". Only "train" differs between ranks."""
        check_choice("split", split, ("train", *self._sequences))
        size = self.batch_size
        if split != "train":
            rank, size = 0, min(_EVALUATION_BATCH, self._sequences[split] - step * _EVALUATION_BATCH)
        return self.scenario.sample(self._operator, size, derive_seed(self.seed, split, rank, step))

    def train_dataloader(self) -> "_Batches":
        def batch(index: int) -> Draw:
            epoch, rank = (self.trainer.current_epoch, self.trainer.global_rank) if self.trainer else (0, 0)
            return self.draw("train", epoch * self.steps_per_epoch + index, rank)

        return _Batches(self.steps_per_epoch, batch)

    def val_dataloader(self) -> "_Batches":
        return self._fixed("validation")

    def test_dataloader(self) -> "_Batches":
        return self._fixed("test")

    def transfer_batch_to_device(self, batch: Draw, device: torch.device, dataloader_idx: int) -> Draw:
        return map_tensors(lambda tensor: tensor.to(device), batch)

    def _fixed(self, split: str) -> "_Batches":
        return _Batches(-(-self._sequences[split] // _EVALUATION_BATCH), lambda step: self.draw(split, step))


@dataclass
class _Batches:
    """Makes each batch when it is asked for. It has a length, so Lightning never reads ahead."""

    count: int
    batch: Callable[[int], Draw]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Draw]:
        return map(self.batch, range(self.count))
