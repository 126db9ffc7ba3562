"""Bounds that use what a receiver cannot know, and soft thresholds tuned to a cell.

DCS-AMP needs nothing here: `side_information="track-smooth"` is the whole of it, and "track" its filtering
mode. "smooth" and "filter" are its messages about the support alone.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._devices import on_the_cpu
from .._inputs import as_activity, as_path_gain, as_received, as_tensor
from ..denoisers import Prior, SoftThresholdDenoiser, minimax_threshold
from ..pilots import DensePilots, Pilots
from ..pilots.base import align
from ..simulation import Scenario
from .population import Population
from .quadrature import check_modelled

__all__ = ["ScaledSoftThreshold", "oracle_lmmse", "search_thresholds"]


class ScaledSoftThreshold(SoftThresholdDenoiser):
    """The soft threshold at `factor` times the minimax thresholds. In ISTA it scales the penalty."""

    def __init__(self, factor: float = 1.0) -> None:
        super().__init__()
        if not 0 < factor < math.inf:
            raise ValueError(f"factor must be positive and finite, got {factor!r}")
        self.factor = factor

    def threshold(self, prior: Prior) -> Tensor:
        return self.factor * super().threshold(prior)


def oracle_lmmse(pilots: Any, received: Any, active: Any, path_gain: Any, noise_variance: float) -> Tensor:
    """The LMMSE estimate (..., J, N, M) given the true support `active` (..., J, N), the gains and σ².

    Under Rayleigh fading that is independent between blocks, no receiver has a lower mean squared error.
    Real pilots and a real signal give a real estimate.
    """
    matrix = pilots.matrix() if isinstance(pilots, Pilots) else as_tensor("pilots", pilots)
    real = not (matrix.is_complex() or as_tensor("received", received).is_complex())
    matrix = DensePilots(matrix, normalize=False).matrix()
    (length, devices), device = matrix.shape[-2:], matrix.device
    received = as_received("received", received, length, device, blocks=True)
    shape = (*received.shape[:-2], devices)
    support = as_activity("active", active, device)
    if tuple(support.shape) != shape:
        raise ValueError(f"active must have shape {shape}, got {tuple(support.shape)}")
    if not noise_variance > 0:
        raise ValueError(f"noise_variance must be positive, got {noise_variance!r}")
    gain = as_path_gain(path_gain, (*shape[:-2], devices), device).double().unsqueeze(-2).expand(shape)
    blocks = received.reshape(-1, *received.shape[-2:]).to(torch.complex128)
    estimate = blocks.new_zeros(len(blocks), devices, blocks.shape[-1])
    matrices = align(matrix, 2, shape[:-1]).expand(*shape[:-1], length, devices)
    for index, place in enumerate(np.ndindex(shape[:-1])):
        on = support[place]
        amplitude = (gain[place][on] / noise_variance).sqrt()
        columns = matrices[place][:, on] * amplitude
        gram = columns.mH @ columns + torch.eye(len(amplitude), device=device)
        estimate[index, on] = amplitude[:, None] * torch.linalg.solve(gram, columns.mH @ blocks[index])
    estimate = estimate.reshape(*shape, -1).to(matrix.dtype)
    return estimate.real.contiguous() if real else estimate


@torch.no_grad()
@on_the_cpu()
def search_thresholds(scenario: Scenario, num_layers: int = 50) -> tuple[float, float]:
    """The θ₁/τ and θ₂/τ that are best for this cell with perfect side information, by exhaustive search.

    Every pair on a grid is scored by state evolution's final error: first from 0.55 to 1.8 times the
    minimax thresholds, then in steps of 2.5% around the best.
    """
    check_modelled(scenario)
    cell = Population(scenario, gains=16, energies=100)
    cell.observe_truth()
    prior = cell.prior(thresholds=False)
    best = minimax_threshold(torch.sigmoid(prior.log_odds), scenario.antennas).flatten()
    for reach in (0.6, 0.1):
        steps = torch.linspace(-reach, reach, 9, dtype=torch.float64).exp()
        pairs = best * torch.cartesian_prod(steps, steps)
        tried = replace(prior, threshold=pairs.view(-1, 1, 1, 2, 1))
        best = pairs[cell.run(SoftThresholdDenoiser(), tried, num_layers)[1][-1].argmin()]
    return float(best[1]), float(best[0])
