"""The Onsager term where many antennas see more active devices than pilot symbols.

The noise in every device's pseudo-data is made of the residual's L rows, so it is not white across the
antennas. A device in doubt reacts to it more than ⟨η′⟩, a mean over all directions, says. Left alone, silent
devices then fit the residual layer by layer, until τ² collapses and the block starts over.
"""

import torch
from torch import Tensor

from .._inputs import can_read
from ..denoisers.base import Linearized, gram
from ..denoisers.prior import Prior
from ..planes import row_energy
from .iterate import Block, Iterate, Planes

# With fewer antennas the noise is white enough.
MANY_ANTENNAS = 8
# The expected number of active devices over L, from which the correction applies.
_OVERLOADED = 1.1
# 1 would be the first-order term. In simulations a block alone settles from 3, and smoothed blocks from 5.
_STRENGTH = 5.0
_DAMPING = 0.6


def overloaded_blocks(iterate: Iterate, prior: Prior) -> Tensor | None:
    """Where `prior` expects more active devices than symbols, (..., 1); None if surely nowhere."""
    length = iterate.planes.residual.shape[-1]
    rate = torch.atleast_1d(iterate.block.prepare(prior).log_odds).sigmoid().mean(-1, keepdim=True)
    overloaded = rate * iterate.planes.channels.shape[-1] > _OVERLOADED * length
    # On the CPU a read costs nothing, and spares the correction's time.
    return None if overloaded.is_cpu and can_read(overloaded) and not overloaded.any() else overloaded


def steadied(last: Planes, overloaded: Tensor | None) -> Planes:
    """With more damping. The larger term can make AMP circle, too slowly for the adaptive rule to see."""
    if overloaded is None or last.damping is None:
        return last
    return last._replace(damping=torch.where(overloaded, last.damping.clamp(min=_DAMPING), last.damping))


def coloured_slopes(eta: Linearized, block: Block, last: Planes, overloaded: Tensor) -> Tensor:
    """`eta.slopes`, with the part that comes from doubt weighted by how coloured the residual is."""
    pseudo_data, antennas = last.pseudo_data, last.residual.shape[1]
    shrinkage = (eta.estimate * pseudo_data).sum((0, 1)) / (row_energy(pseudo_data) + block.floor)
    if eta.slopes.shape[-1] == 1:
        shrinkage = shrinkage.mean(-1, keepdim=True)
    covariance = _covariance(block, last)
    colour = antennas * (covariance * covariance.conj()).real.sum((-2, -1)).unsqueeze(-1) - 1
    return eta.slopes + (eta.slopes - shrinkage).relu() * (_STRENGTH * colour.relu() * overloaded)


def slope_along_residual(jacobian: Tensor, block: Block, last: Planes) -> Tensor:
    """The mean Jacobian in the directions that the residual has, (..., 1). Its trace can hide a stall."""
    return (_covariance(block, last).conj() * jacobian).real.sum((-2, -1)).unsqueeze(-1)


def _covariance(block: Block, last: Planes) -> Tensor:
    """Rᴴ·R over its trace, (..., M, M)."""
    covariance = gram(last.residual, last.residual)
    trace = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True) + block.floor
    return covariance / trace.unsqueeze(-1)
