"""Which layers train when, and how fast. All of it follows from the epoch, so resuming restores nothing."""

import math
from dataclasses import dataclass

SCHEDULES = ("end_to_end", "layer_by_layer")

_WARM_UP = 0.05


@dataclass(frozen=True)
class Stage:
    """A run of epochs at one depth."""

    depth: int
    first_epoch: int
    epochs: int

    @classmethod
    def at(cls, epoch: int, schedule: str, num_layers: int, max_epochs: int) -> "Stage":
        """Layer by layer, the epochs are shared evenly. If they are too few, a stage adds several layers."""
        if schedule == "end_to_end":
            return cls(num_layers, 0, max_epochs)
        depths = [-(-(index + 1) * num_layers // max_epochs) for index in range(max_epochs)]
        depth = depths[min(epoch, max_epochs - 1)]
        return cls(depth, depths.index(depth), depths.count(depth))

    def rate_factor(self, epoch: int, batch: int, batches: int) -> float:
        """A short linear rise, then half a cosine down to zero at the stage's end."""
        step, steps = (epoch - self.first_epoch) * batches + batch, self.epochs * batches
        return min(1.0, (step + 1) / (_WARM_UP * steps)) * (1 + math.cos(math.pi * step / steps)) / 2
