"""Tell from the spectrum of the pilots which iteration suits them."""

import math
import warnings

import torch

from .._random import make_generator
from .base import Pilots
from .dense import DensePilots
from .dft import DFTPilots

_PROBES = 16


@torch.no_grad()
def diagnose(pilots: Pilots) -> bool:
    """Whether the rows are orthogonal, or nearly so. Warns of pilots that AMP cannot handle."""
    if not isinstance(pilots, DensePilots) or pilots.device.type == "meta":
        return isinstance(pilots, DFTPilots)
    length, devices = pilots.shape
    with torch.autocast(pilots.device.type, enabled=False):
        matrix = torch.complex(*pilots.planes)
        power = float(pilots.planes.square().sum()) / devices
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
    elif mean_mode > 1.5 * (1 + math.sqrt(devices / length)) ** 2:
        problem = "have a non-zero mean; project the mean column out of the pilots and the received signal"
    elif spread > 1.7 and length > 8:
        problem = "are ill-conditioned; multiply the pilots and the received signal by (S·Sᴴ)^(-1/2)"
    if problem:
        warnings.warn(f"AMP may not converge: the pilots {problem}", stacklevel=4)
    return problem is None and spread < 0.3 and 1 < length < devices
