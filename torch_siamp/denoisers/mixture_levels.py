"""A ladder of gains, and what is known of where the devices stand on it."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

# A hint is taken to be plain wrong about this often.
_WRONG_HINT = 0.02


@dataclass(frozen=True)
class Levels:
    """What `MixtureDenoiser` has fitted to a block, or remembers. The K levels are on the first axis.

    Attributes:
        top: the logarithm of the highest level, (..., 1). The others follow at equal steps.
        shares: of the active devices at each level, (K, ..., 1).
        counts: the active devices that earlier blocks had at each level, (K, ..., 1).
        likelihood: of each level for each device, from earlier blocks and any hint, (K, ..., N or 1).
    """

    top: Tensor
    shares: Tensor
    counts: Tensor
    likelihood: Tensor

    @classmethod
    def blank(cls, top: Tensor, size: int) -> "Levels":
        ones = top.new_ones(size, *top.shape)
        return cls(top, ones / size, torch.zeros_like(ones), ones)

    def rungs(self) -> Tensor:
        """0 to K − 1, shaped to broadcast."""
        size, top = len(self.shares), self.top
        return torch.arange(size, dtype=top.dtype, device=top.device).view(size, *[1] * top.ndim)

    def log_gains(self, step: float) -> Tensor:
        """(K, ..., 1)."""
        return torch.add(self.top, self.rungs(), alpha=-step)

    def raised(self, rungs: Tensor, step: float) -> "Levels":
        """The same knowledge on a ladder that is a whole number of `rungs` (..., 1) higher."""
        moved = replace(self, top=torch.add(self.top, rungs, alpha=step))
        wanted = moved.rungs() - rungs
        index = wanted.nan_to_num().clamp(0, len(self.shares) - 1)

        def pick(values: Tensor) -> Tensor:
            shape = (*index.shape[:-1], values.shape[-1])
            return values.expand(shape).gather(0, index.long().expand(shape))

        shares, counts = pick(self.shares), pick(self.counts) * (index == wanted)
        return Levels(moved.top, shares / shares.sum(0), counts, pick(self.likelihood))

    def hinted(self, path_gain: Tensor, spread: float, step: float) -> "Levels":
        """With gains whose logarithms are off by a deviation of `spread`."""
        log_gain = path_gain.clamp(min=torch.finfo(path_gain.dtype).tiny).log()
        distance = (self.log_gains(step) - log_gain).square() / (2 * spread**2 + step**2 / 6)
        near = distance.clamp(max=30).neg().exp() + _WRONG_HINT * spread / step / len(self.shares)
        # How many devices a level has is left to `shares`; the hint only says which they are.
        return replace(self, likelihood=self.likelihood * near / near.mean(-1, keepdim=True))


torch.export.register_dataclass(Levels, serialized_type_name="torch_siamp.Levels")


def weighted_sums(weights: Tensor, *factors: Tensor) -> tuple[Tensor, ...]:
    """The sum over levels of `weights` (K, ..., N) times each factor (K, ..., N or 1)."""
    if factors[0].shape[-1] > 1 or weights.shape[-1] == 1:
        return tuple((weights * factor).sum(0) for factor in factors)
    return (torch.cat(factors, -1).movedim(0, -1) @ weights.movedim(0, -2)).unbind(-2)
