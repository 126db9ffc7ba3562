"""One receiver's results on the validation or the test set."""

import torch
from torch import Tensor

from torch_siamp import Result
from torch_siamp.evaluation.metrics import block_nmse_db, detection_curve
from torch_siamp.simulation import Draw


class Tally:
    def __init__(self) -> None:
        self._batches: list[tuple[Tensor, ...]] = []

    def add(self, result: Result, draw: Draw, loss: Tensor) -> None:
        """`result` must hold its layers."""
        assert result.layers is not None
        nmse = block_nmse_db(result.layers.channels, draw.channels).movedim(0, -1)
        columns = (loss.expand(len(nmse)), nmse, result.score, draw.active, result.diverged)
        self._batches.append(tuple(column.detach().cpu() for column in columns))

    def scalars(self) -> dict[str, float]:
        return {
            "loss": float(self._column(0).mean()),
            "nmse_db": float(self.nmse_by_layer()[-1]),
            "missed_detection": float(self.missed([0.01])),
            "diverged": float(self._column(4).double().mean()),
        }

    def nmse_by_layer(self) -> Tensor:
        """The mean block NMSE in dB after each layer."""
        return self._column(1).nanmean((0, 1))

    def missed(self, false_alarms: list[float]) -> Tensor:
        """P_MD at each pooled P_FA; NaN if the set leaves it undefined."""
        score, active = self._column(2), self._column(3)
        if active.all() or not active.any() or score.isnan().any():
            return torch.full((len(false_alarms),), torch.nan)
        return detection_curve(score, active, false_alarms)

    def _column(self, index: int) -> Tensor:
        return torch.cat([batch[index] for batch in self._batches])
