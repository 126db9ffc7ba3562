"""The network as a LightningModule."""

import math
import warnings
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from torch_siamp import SIAMP, MarkovActivity, MMSEDenoiser, Result, SoftThresholdDenoiser
from torch_siamp._checks import check_choice, check_count
from torch_siamp.simulation import Draw

from ._dashboard import Dashboard
from ._losses import Objective
from ._schedule import SCHEDULES, Stage
from ._tally import Tally

CHECKPOINT_KEY, CHECKPOINT_VERSION = "torch_siamp", 1

_MOST_SKIPPED_IN_A_ROW = 20


class ReceiverModule(LightningModule):
    """Trains `network` in place with Adam, on whole sequences and with its own side information.

    When `Trainer.fit` returns, the network holds the weights with the best validation loss. A step whose
    loss or gradient is not finite is skipped with a warning; 20 in a row raise `FloatingPointError`.

    Args:
        network: a `SIAMP` with something to learn.
        loss: "log_error" (the mean block NMSE in dB), "nmse" (the same, linear) or "detection"
            (cross-entropy); or a mapping from those names to weights.
        inner_weight: the share of the loss that is taken at the layers before the last, in [0, 1).
        schedule: "end_to_end", or "layer_by_layer": the depth grows evenly over `max_epochs`, and each
            stage starts from the best weights of the one before.
        learning_rate: the peak. In each stage the rate rises briefly, then falls to zero along a cosine.
        gradient_blocks: gradients flow within runs of this many blocks; None is the whole sequence.
        checkpointing: recompute each layer in the backward pass, which saves memory in deep networks.

    Attributes:
        skipped_steps: how many steps were not finite.
        tallies: the results of the last validation or test, for "trained" and for "exact".
    """

    def __init__(
        self,
        network: SIAMP,
        loss: str | dict[str, float] = "log_error",
        inner_weight: float = 0.0,
        schedule: str = "end_to_end",
        learning_rate: float = 0.02,
        gradient_blocks: int | None = None,
        checkpointing: bool = False,
    ) -> None:
        super().__init__()
        check_choice("schedule", schedule, SCHEDULES)
        if not 0 < learning_rate < math.inf:
            raise ValueError(f"learning_rate must be a positive number, got {learning_rate!r}")
        if gradient_blocks is not None:
            check_count("gradient_blocks", gradient_blocks)
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise ValueError("the network has nothing to learn; set trainable to true or to a list of names")
        self.network = network.train()
        network.gradient_blocks, network.checkpointing = gradient_blocks, checkpointing
        self._objective = Objective({loss: 1.0} if isinstance(loss, str) else dict(loss), inner_weight)
        self._schedule, self._learning_rate = schedule, learning_rate
        self._exact = [_exact_twin(network)]  # In a list, so that checkpoints and DDP do not see it.
        self._exact_tallies: dict[str, Tally] = {}
        self._best: dict[str, Any] = {"loss": math.inf, "weights": {}}
        self._skipped_in_a_row = 0
        self.skipped_steps = 0
        self.tallies: dict[str, Tally] = {}

    def settings(self) -> dict[str, Any]:
        """The arguments other than the network, as plain values."""
        return {
            "loss": dict(self._objective.weights),
            "inner_weight": self._objective.inner_weight,
            "schedule": self._schedule,
            "learning_rate": self._learning_rate,
            "gradient_blocks": self.network.gradient_blocks,
            "checkpointing": self.network.checkpointing,
        }

    def configure_callbacks(self) -> Callback:
        return Dashboard()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self._learned().values(), self._learning_rate, betas=(0.9, 0.99))

    # Training

    def on_fit_start(self) -> None:
        if self.trainer.max_epochs is None or self.trainer.max_epochs < 1:
            raise ValueError("the schedule is laid out over trainer.max_epochs; set it to 1 or more")

    def on_train_epoch_start(self) -> None:
        if self._stage().first_epoch == self.current_epoch:
            self._restore_best()
            self._best = {"loss": math.inf, "weights": {}}
            self.trainer.optimizers[0].state.clear()

    def on_train_batch_start(self, batch: Draw, batch_idx: int) -> None:
        factor = self._stage().rate_factor(
            self.current_epoch, batch_idx, int(self.trainer.num_training_batches)
        )
        self.trainer.optimizers[0].param_groups[0]["lr"] = self._learning_rate * factor

    def training_step(self, draw: Draw, batch_idx: int) -> Tensor:
        depth = self._stage().depth
        result = _run(self.network, draw, depth, return_layers=self._objective.inner_weight > 0)
        loss = self._objective(self.network, result, draw)
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self.log("train/loss", loss, prog_bar=True, batch_size=1)
        self.log_dict({"train/learning_rate": rate, "train/depth": float(depth)}, batch_size=1)
        # This term is zero. It gives every parameter a gradient, which DDP needs in the shallow stages, and
        # turns a loss that is not finite into gradients that are not, which every rank then sees.
        return loss + 0 * loss.detach() * sum(parameter.sum() for parameter in self._learned().values())

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad.flatten() for p in self._learned().values() if p.grad is not None]
        norm = torch.cat(gradients).square().sum().sqrt()  # Adam squares them too.
        if norm.isfinite():
            self._skipped_in_a_row = 0
            self.log("train/gradient_norm", norm, batch_size=1)
        else:
            optimizer.zero_grad(set_to_none=True)  # Adam then leaves the weights and its moments alone.
            self._report_skip()
        self.log("train/skipped_steps", float(self.skipped_steps), batch_size=1)

    def on_train_end(self) -> None:
        self._restore_best()

    def on_fit_end(self) -> None:
        self._restore_best()  # A run that is resumed after its last epoch does not reach `on_train_end`.

    def _report_skip(self) -> None:
        self.skipped_steps += 1
        self._skipped_in_a_row += 1
        if self._skipped_in_a_row >= _MOST_SKIPPED_IN_A_ROW:
            raise FloatingPointError(
                f"the loss or its gradient was not finite in {self._skipped_in_a_row} steps in a row; "
                "lower the learning rate, or check the denoiser's gradient at zero"
            )
        if self.trainer.is_global_zero:
            message = f"skipped step {self.global_step + 1}: the loss or its gradient was not finite"
            warnings.warn(message, RuntimeWarning, stacklevel=1)

    # Validation and test. Every rank runs the whole set.

    def on_validation_start(self) -> None:
        self._start_tallies("validation")

    def validation_step(self, draw: Draw, batch_idx: int) -> None:
        self._measure("validation", draw, self._stage().depth if self._fitting else None)

    def on_validation_epoch_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        loss = self.trainer.strategy.broadcast(self._finish_tallies("validation")["loss"])
        if self._fitting and loss < self._best["loss"]:
            weights = {name: value.detach().cpu().clone() for name, value in self._learned().items()}
            self._best = {"loss": loss, "weights": weights}

    def on_test_start(self) -> None:
        self._start_tallies("test")

    def test_step(self, draw: Draw, batch_idx: int) -> None:
        self._measure("test", draw, None)

    def on_test_epoch_end(self) -> None:
        self._finish_tallies("test")

    def teardown(self, stage: str) -> None:
        self._exact_tallies.clear()  # The next call may bring other data.

    def _start_tallies(self, split: str) -> None:
        self.tallies = {"trained": Tally(), "exact": self._exact_tallies.get(split) or Tally()}

    def _measure(self, split: str, draw: Draw, depth: int | None) -> None:
        receivers = [("trained", self.network, depth)]
        if split not in self._exact_tallies:
            receivers.append(("exact", self._exact[0].to(self.device), None))
        for name, network, layers in receivers:
            result = _run(network, draw, layers, return_layers=True)
            self.tallies[name].add(result, draw, self._objective(network, result, draw))

    def _finish_tallies(self, split: str) -> dict[str, float]:
        self._exact_tallies[split] = self.tallies["exact"]
        scalars = self.tallies["trained"].scalars()
        # For callbacks such as early stopping. The dashboard writes them to the loggers.
        self.log_dict({f"{split}/{name}": x for name, x in scalars.items()}, logger=False, sync_dist=True)
        return scalars

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        for name, value in self._learned().items():
            if not value.isfinite().all():
                raise FloatingPointError(f"{name} is not finite, so no checkpoint was written")
        checkpoint[CHECKPOINT_KEY] = {
            "version": CHECKPOINT_VERSION,
            "best": self._best,
            "skipped_steps": self.skipped_steps,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = checkpoint.get(CHECKPOINT_KEY)
        if not isinstance(own, dict):
            raise ValueError("the checkpoint was not written by torch-siamp; start a new run")
        if own["version"] > CHECKPOINT_VERSION:
            raise ValueError(
                f"the checkpoint has format version {own['version']}, and this release reads "
                f"{CHECKPOINT_VERSION}; upgrade torch-siamp"
            )
        saved, present = checkpoint["state_dict"], self.state_dict()
        for name in sorted({*saved, *present}):
            same = name in saved and name in present and saved[name].shape == present[name].shape
            if same and name.startswith("network.pilots."):
                same = torch.allclose(saved[name].cpu().double(), present[name].cpu().double(), atol=1e-5)
            if not same:
                raise ValueError(
                    f"the checkpoint is of another network or other pilots (they differ at {name}); "
                    "resume with the run's own settings, or start a new run with network.start_from"
                )
        self._best, self.skipped_steps = own["best"], own["skipped_steps"]

    @property
    def _fitting(self) -> bool:
        return self.trainer.state.fn == "fit"

    def _stage(self) -> Stage:
        layers, epochs = len(self.network.layers), self.trainer.max_epochs or 1
        return Stage.at(self.current_epoch, self._schedule, layers, epochs)

    def _learned(self) -> dict[str, Tensor]:
        return {name: value for name, value in self.network.named_parameters() if value.requires_grad}

    @torch.no_grad()
    def _restore_best(self) -> None:
        for name, value in self._best["weights"].items():
            self.network.get_parameter(name).copy_(value)


def _run(network: SIAMP, draw: Draw, depth: int | None, *, return_layers: bool) -> Result:
    truth = draw.active if network.side_information == "perfect" else None
    return network(draw.received, draw.path_gain, true_active=truth, depth=depth, return_layers=return_layers)


def _exact_twin(network: SIAMP) -> SIAMP:
    """The untrained algorithm with the same settings and the analytic denoiser that is told as much."""
    informed = network.denoiser.needs_path_gain or network.denoiser.has_likelihood
    denoiser = MMSEDenoiser() if informed else SoftThresholdDenoiser()
    activity = MarkovActivity(*network.activity.start.unbind())
    settings: dict[str, Any] = network.settings() | {"trainable": False}
    return SIAMP(network.pilots, denoiser, activity, **settings)
