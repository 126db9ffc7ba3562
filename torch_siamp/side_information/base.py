"""The base class of side information."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..activity import MarkovActivity
from ..denoisers import Prior
from ..layers import BlockResult, Reading
from ..part import Part


class SideInformation(Part):
    """Carries a state from block to block, and makes a prior of it. Write `start`, `prior` and `update`.

    The state is a tensor or any pytree of them. Gradients flow through it, so parameters train through time.

    Attributes:
        needs_likelihood: it reads `score` as log-odds, so a denoiser without a likelihood is refused.
        needs_truth: the caller must pass `true_active`, which `update` finds in its result.
        gives_path_gain: its priors carry gains, so the caller need not pass any.
        gives_mean: its priors carry `mean` or `variance`, so a denoiser without `uses_mean` is refused.

    Example:
        >>> import torch
        >>> class Habits(SideInformation):  # a running mean of each device's activity
        ...     def start(self, shape):
        ...         return torch.full(shape, 0.1)
        ...     def prior(self, state):
        ...         return torch.logit(state, eps=1e-3)
        ...     def update(self, state, result):
        ...         return 0.8 * state + 0.2 * result.active
    """

    needs_likelihood: bool = False
    needs_truth: bool = False
    gives_path_gain: bool = False
    gives_mean: bool = False

    def start(self, shape: tuple[int, ...]) -> Any:
        """The state before the first block. `shape` is (..., N).

        The network moves it to its own device and precision.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement start")

    def prior(self, state: Any) -> Tensor | Prior:
        """The log-odds of activity (..., N), or a `Prior` in the caller's units.

        The network fills in the antennas, the threshold and the caller's path gains.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement prior")

    def update(self, state: Any, result: BlockResult) -> Any:
        """The state after a block, from that block's result, which has no J axis."""
        raise NotImplementedError(f"{type(self).__name__} must implement update")

    def smooth(self, state: Any, reading: Reading) -> Tensor | Prior:
        """Optional: the prior (..., J, N) of each block of a window, given the others. It runs every layer.

        With it the network runs blocks side by side, and `step` is not available.

        Args:
            state: after the blocks before the window.
            reading: the window as the last layer left it. Its prior is the one that this method returned
                last, and at first `prior(state)`.
        """
        raise NotImplementedError

    def advance(self, state: Any, reading: Reading, blocks: int) -> Any:
        """For smoothing: the state after the first `blocks` of a window, which the next one starts from.

        By default it runs `update` on each, with the causal `score` that its evidence gives.
        """
        result = reading.result()
        for index in range(blocks):
            block, prior = result.block(index), self.prior(state)
            if block.evidence is not None:
                score = block.evidence + (prior.log_odds if isinstance(prior, Prior) else prior)
                block = replace(block, score=score, active=score > 0)
            state = self.update(state, block)
        return state

    def threshold(self, state: Any, prior: Prior) -> Tensor:
        """θ/τ for a denoiser without a likelihood: by default the minimax threshold at the log-odds."""
        return prior.minimax_threshold()

    def bind(self, activity: MarkovActivity) -> "SideInformation":
        """This side information for a network whose chain is `activity`. Most have no use for that."""
        return self

    @property
    def smooths(self) -> bool:
        return type(self).smooth is not SideInformation.smooth
