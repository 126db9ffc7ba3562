"""Side information that carries a belief along the network's Markov chain."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._records import Detachable
from ..activity import Chain, MarkovActivity, log_odds
from ..denoisers import Prior
from ..denoisers.minimax import solve_threshold
from .base import SideInformation


@dataclass(frozen=True)
class State(Detachable):
    """What the paper's kinds of side information carry from one block to the next.

    Attributes:
        belief: the probability that each device was active, (..., N).
        confidence: after hard decisions, `belief` is 0 or this; it broadcasts to (..., N). The minimax
            thresholds are solved at those two values, not for each device.
    """

    belief: Tensor
    confidence: Tensor

    @classmethod
    def uninformed(cls, chain: Chain, shape: tuple[int, ...]) -> "State":
        return cls(chain.rate.expand(shape), chain.rate.expand(*shape[:-1], -1))

    @classmethod
    def after_decisions(cls, chain: Chain, active: Tensor, false_alarm: Tensor) -> "State":
        """Theorem 1's model of a detector: it misses nothing, and raises false alarms at a known rate."""
        confidence = chain.rate / (chain.rate + (1 - chain.rate) * false_alarm)
        return cls(active * confidence, confidence)

    def prior(self, chain: Chain) -> Prior:
        """p = β + (α − β)·belief."""
        return Prior(log_odds(chain.predict(self.belief)), history=self.belief - chain.rate)

    def threshold(self, chain: Chain, antennas: int, field: str = "complex") -> Tensor:
        """Theorem 2's θ₁/τ and θ₂/τ, after hard decisions."""
        levels = chain.predict(torch.stack([self.confidence, torch.zeros_like(self.confidence)]))
        detected, undetected = solve_threshold(levels, antennas, field).unbind()
        return torch.where(self.belief > 0, detected, undetected)


torch.export.register_dataclass(State, serialized_type_name="torch_siamp.State")


class MarkovSideInformation(SideInformation):
    """A belief in each device's last activity, predicted along the chain. Subclass it and write `update`.

    Args:
        activity: the chain, for use outside a network. A network gives it its own.

    Attributes:
        shorthand: the string that stands for it in `SIAMP`, and that it compares equal to.
    """

    shorthand: ClassVar[str | None] = None

    def __init__(self, activity: MarkovActivity | None = None) -> None:
        super().__init__()
        self._given = [activity]  # In lists, because the network owns the chain and its parameters.
        self._activity = [activity]

    def bind(self, activity: MarkovActivity) -> SideInformation:
        given = self._given[0]
        if given is not None and not torch.equal(given.start.to(activity.start), activity.start):
            raise ValueError(
                f"{type(self).__name__} has another activity than the network; leave its own out"
            )
        own = self if self._activity[0] is None else copy.copy(self)  # The copy shares any parameters.
        own._activity = [activity]
        return own

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Outside a network, `.to(device)` takes a copy of the chain along."""
        if (given := self._given[0]) is not None and given is self._activity[0]:
            device = fn(given.start.new_empty(0, dtype=torch.float32)).device
            if device != given.start.device:
                self._given = self._activity = [copy.deepcopy(given).to(device)]
        return super()._apply(fn, recurse)

    def chain(self, dtype: torch.dtype | None = None) -> Chain:
        """The chain as it is now, in `dtype` or else in its own precision."""
        if (activity := self._activity[0]) is None:
            raise ValueError(
                f"outside a network, {type(self).__name__} needs its activity; pass it when building"
            )
        return Chain.of(activity, dtype or activity.start.dtype)

    def start(self, shape: tuple[int, ...]) -> Any:
        return State.uninformed(self.chain(), shape)

    def prior(self, state: Any) -> Prior:
        if not isinstance(state, State):
            raise ValueError("state must come from a step of this network; or pass None")
        return state.prior(self.chain(state.belief.dtype))

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in super().arguments().items() if name != "activity"}

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, str) and other == vars(type(self)).get("shorthand"))

    __hash__ = SideInformation.__hash__
