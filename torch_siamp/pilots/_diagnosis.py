"""Tell from the pilots which iteration suits them."""

import math
import warnings

import torch

from .._random import make_generator
from ._coupling import Coupling, find_coupling, is_coupled_in_some_order
from .base import Pilots
from .dense import DensePilots
from .dft import DFTPilots

_PROBES = 16


@torch.no_grad()
def diagnose(pilots: Pilots) -> tuple[bool, Coupling | None]:
    """Whether the rows are nearly orthogonal, and any coupling. Warns of pilots that AMP cannot handle."""
    if not isinstance(pilots, DensePilots) or pilots.device.type == "meta":
        return isinstance(pilots, DFTPilots), None
    length, devices = pilots.shape
    with torch.autocast(pilots.device.type, enabled=False):
        matrix = torch.complex(*pilots.planes)
        entries = pilots.planes.square().sum(0)
        power = float(entries.sum()) / devices
        coupling = find_coupling(entries)
        reordered = not coupling and length < devices and is_coupled_in_some_order(entries)
        if coupling:  # Its layer handles the uneven power, so look for what else is wrong.
            matrix = matrix * (length * coupling.profile(pilots.planes)).rsqrt().nan_to_num(posinf=0)
        else:
            matrix = matrix / math.sqrt(power)
        generator = make_generator("cpu", "probes")
        probes = torch.randn(length, _PROBES, generator=generator, dtype=matrix.dtype).to(matrix.device)
        # The spread of the eigenvalues of S·Sᴴ, over the spread that independent entries give.
        deviation = matrix @ (matrix.mH @ probes) * (length / devices) - probes
        spread = float(deviation.norm() / probes.norm()) * math.sqrt(devices / length)
        mean_mode = float(matrix.sum(1).norm()) ** 2 / devices

    problem = None
    if not 0.5 < power < 2:
        problem = f"have columns of norm {math.sqrt(power):.3g}, not 1; leave normalize_pilots on"
    elif reordered:
        problem = "are coupled but reordered; keep each band's symbols, and each group's devices, together"
    elif mean_mode > 1.5 * (1 + math.sqrt(devices / length)) ** 2:
        problem = "have a non-zero mean; project the mean column out of the pilots and the received signal"
    elif spread > 1.7 and length > 8:
        problem = "are ill-conditioned; multiply the pilots and the received signal by (S·Sᴴ)^(-1/2)"
    if problem:
        warnings.warn(f"AMP may not converge: the pilots {problem}", stacklevel=4)
    return problem is None and not coupling and spread < 0.3 and 1 < length < devices, coupling
