"""Classes that the tests name in configs, as a user would."""

import signal

import torch
from lightning.pytorch import Callback

from torch_siamp import RadialDenoiser


class Garrote(RadialDenoiser):
    def __init__(self, level: float = 4.0):
        super().__init__()
        self.log_level = torch.nn.Parameter(torch.tensor(level).log())

    def shrinkage(self, energy, noise_variance, prior):
        cut = self.log_level.exp() * noise_variance
        return 1 - cut / torch.maximum(energy, cut)


class Signal(Callback):
    """Sends its own process a signal after a step, unless the run was resumed."""

    def __init__(self, name: str, step: int):
        self.number, self.step = getattr(signal, name), step

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == self.step and trainer.ckpt_path is None:
            signal.raise_signal(self.number)


class Spoil(Callback):
    """Makes the second epoch worse than the first."""

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.current_epoch == 1:
            module.network.layers[-1].output_scale.data.fill_(-3)


class Record(Callback):
    """Saves what each rank saw at each step. At step `poison`, rank 1 alone gets a gradient of NaN."""

    def __init__(self, poison: int):
        self.poison, self.steps = poison, []

    def on_train_batch_start(self, trainer, module, batch, index):
        weights = {name: value.clone() for name, value in module.network.state_dict().items()}
        self.steps.append({"received": batch.received, "channels": batch.channels, "weights": weights})

    def on_before_backward(self, trainer, module, loss):
        if trainer.global_step == self.poison and trainer.global_rank == 1:
            loss.register_hook(lambda gradient: gradient * torch.nan)

    def on_after_backward(self, trainer, module):
        self.steps[-1]["gradient"] = torch.cat([p.grad.flatten() for p in module.network.parameters()])

    def on_fit_end(self, trainer, module):
        torch.save((self.steps, module.network.state_dict()), f"rank{trainer.global_rank}.pt")
