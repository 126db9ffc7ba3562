"""The Onsager term where many antennas see more active devices than pilot symbols.

The noise in every device's pseudo-data is made of the residual's L rows, so it is not white across the
antennas. A device in doubt reacts to it more than ⟨η′⟩, a mean over all directions, says. Left alone, silent
devices then fit the residual layer by layer, until τ² collapses and the block starts over.
"""

import torch
from torch import Tensor

from .._inputs import can_read
from ..denoisers.base import Denoiser, Linearized, gram
from ..denoisers.prior import Prior
from ..planes import row_energy
from .damping import Damping
from .iterate import Block, Iterate, Planes

# With fewer antennas the noise is white enough.
_MANY_ANTENNAS = 8
# The expected number of active devices over L, from which the correction applies.
_OVERLOADED = 1.1
# 1 would be the first-order term. In simulations a block alone settles from 3, and smoothed blocks from 5.
_STRENGTH = 5.0
# The larger term can make AMP circle, too slowly for the adaptive damping to see.
_DAMPING = 0.6


def allow_for_overload(
    eta: Linearized, iterate: Iterate, prior: Prior, denoiser: Denoiser, damper: Damping
) -> tuple[Linearized, Planes]:
    """`eta` with larger slopes, and `iterate.planes` with more damping, in the overloaded blocks only.

    The authors' damping and their matrix term stay as published.
    """
    block, last = iterate.block, iterate.planes
    if last.residual.shape[1] < _MANY_ANTENNAS:
        return eta, last
    if eta.jacobian is not None:  # The slopes then serve the flags only, and the trace can hide a stall.
        along = (_covariance(block, last).conj() * eta.jacobian).real.sum((-2, -1)).unsqueeze(-1)
        return eta._replace(slopes=eta.slopes.mean(-1, keepdim=True).maximum(along)), last
    if damper.fixed is not None or not (denoiser.has_likelihood and denoiser.separable):
        return eta, last

    rate = torch.atleast_1d(block.prepare(prior).log_odds).sigmoid().mean(-1, keepdim=True)
    overloaded = rate * last.channels.shape[-1] > _OVERLOADED * last.residual.shape[-1]
    if overloaded.is_cpu and can_read(overloaded) and not overloaded.any():  # There a read costs nothing.
        return eta, last
    if last.damping is not None:
        last = last._replace(damping=torch.where(overloaded, last.damping.clamp(min=_DAMPING), last.damping))
    return eta._replace(slopes=_coloured_slopes(eta, block, last, overloaded)), last


def _coloured_slopes(eta: Linearized, block: Block, last: Planes, overloaded: Tensor) -> Tensor:
    """`eta.slopes`, with the part that comes from doubt weighted by how coloured the residual is."""
    pseudo_data, antennas = last.pseudo_data, last.residual.shape[1]
    shrinkage = (eta.estimate * pseudo_data).sum((0, 1)) / (row_energy(pseudo_data) + block.floor)
    if eta.slopes.shape[-1] == 1:
        shrinkage = shrinkage.mean(-1, keepdim=True)
    covariance = _covariance(block, last)
    colour = antennas * (covariance * covariance.conj()).real.sum((-2, -1)).unsqueeze(-1) - 1
    return eta.slopes + (eta.slopes - shrinkage).relu() * (_STRENGTH * colour.relu() * overloaded)


def _covariance(block: Block, last: Planes) -> Tensor:
    """Rᴴ·R over its trace, (..., M, M)."""
    covariance = gram(last.residual, last.residual)
    trace = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True) + block.floor
    return covariance / trace.unsqueeze(-1)
