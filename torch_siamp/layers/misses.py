"""A block's own estimate of the share of its active devices that the decisions miss."""

import torch
from torch import Tensor

from ..denoisers.prior import Prior

# A device is clear of the detector's level at this many times its statistic.
_CLEAR = 3.0


def missed_by_posterior(log_odds: Tensor, active: Tensor) -> Tensor:
    """The expected number of active devices that were not declared, over that of all active ones."""
    belief = log_odds.clamp(min=-40).sigmoid_()  # Subnormal numbers are slow.
    return belief.masked_fill(active, 0).sum(-1) / belief.sum(-1).clamp_(min=1)


def missed_by_count(statistic: Tensor, active: Tensor, prior: Prior, false_alarm: Tensor) -> Tensor:
    """Without a likelihood: how far the count falls short of the prior's, where devices crowd the level.

    A short count alone may be a quiet block. Devices hide below the level only if others sit just above it.
    """
    devices, declared = statistic.shape[-1], active.to(statistic.dtype)
    rate = torch.atleast_1d(prior.log_odds.detach()).sigmoid().mean(-1, keepdim=True)
    if prior.history is not None:  # The prior took the last block's misses for silent; their history is −λ.
        below = torch.atleast_1d(prior.history.detach()).clamp(max=0)
        rate = rate.maximum(below.sum(-1, keepdim=True) / below.sign().sum(-1, keepdim=True).clamp(max=-1))
    alarms = devices * false_alarm * (1 - rate)
    seen = (declared.sum(-1, keepdim=True) - alarms).relu()
    level = statistic.masked_fill(~active, torch.inf).amin(-1, keepdim=True)
    clear = (statistic > _CLEAR * level).sum(-1, keepdim=True)
    crowding = (1 - (clear + alarms.sqrt() * clear.sign()) / seen.clamp(min=1)).relu()
    short = (1 - seen / (devices * rate).clamp(min=1e-6)).relu()
    return torch.minimum(short, 4 * crowding.square()).squeeze(-1)
