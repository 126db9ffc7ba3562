"""The detector on the posterior."""

from torch import Tensor

from ..result import Result
from .base import Detector


class PosteriorDetector(Detector):
    """A device is active if its posterior log-odds are above `threshold`, by default 0."""

    needs_likelihood = True

    def forward(self, result: Result) -> Tensor:
        return result.score > (self.threshold or 0.0)
