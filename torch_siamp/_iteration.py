"""Choose the kind of layer from the caller's settings and the pilots."""

import warnings
from collections.abc import Callable
from functools import partial
from numbers import Real

from ._checks import check_choice
from ._coupled import CoupledLayer
from .layers import AMPLayer, OAMPLayer
from .pilots import Pilots
from .pilots._diagnosis import diagnose


def choose_iteration(
    pilots: Pilots, damping: float | str, onsager: str | None, iteration: str
) -> tuple[Callable[..., AMPLayer], float | None, str, str]:
    """The layer's class, the fixed damping (None if adaptive), the Onsager term and the iteration's name."""
    if damping != "adaptive" and not (isinstance(damping, Real) and 0 <= float(damping) < 1):
        raise ValueError(f'damping must be "adaptive" or a number d with 0 ≤ d < 1, got {damping!r}')
    fixed = None if damping == "adaptive" else float(damping)
    check_choice("iteration", iteration, ("auto", "amp", "oamp", "coupled"))
    if onsager is None:
        onsager = "scalar" if fixed is None or iteration in ("oamp", "coupled") else "matrix"
    check_choice("onsager", onsager, ("scalar", "matrix"))
    orthogonal, coupling = diagnose(pilots)
    if iteration == "auto":
        suited = "coupled" if coupling else "oamp" if orthogonal else "amp"
        iteration = suited if fixed is None and onsager == "scalar" else "amp"
    if iteration != "amp" and onsager == "matrix":
        raise ValueError(f'iteration="{iteration}" has a scalar correction only; leave onsager unset')

    if iteration == "coupled":
        if coupling is None:
            raise ValueError('iteration="coupled" needs pilots like those of coupled_pilots; use "amp"')
        return partial(CoupledLayer, coupling), fixed, onsager, iteration
    if iteration == "oamp" and not orthogonal and pilots.device.type != "meta":
        raise ValueError('iteration="oamp" needs pilots with orthogonal rows (Zadoff-Chu, DFT); use "amp"')
    if coupling:
        warnings.warn('AMP may not converge: the pilots are coupled; use iteration="coupled"', stacklevel=3)
    return OAMPLayer if iteration == "oamp" else AMPLayer, fixed, onsager, iteration
