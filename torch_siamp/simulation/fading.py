"""Small-scale fading, at unit mean power."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import toeplitz
from scipy.special import j0
from torch import Tensor

# White power, 80 dB down. A Jakes spectrum is band-limited, so its covariance alone is nearly singular.
_FLOOR = 1e-8


@dataclass(frozen=True)
class Motion:
    """How channels change between blocks."""

    correlation: float  # Gauss-Markov, unless there is a Doppler shift
    doppler: float | None  # the largest, in cycles a block
    still: int  # the first so many devices do not change


def draw_fading(
    shape: tuple[int, ...],
    dtype: torch.dtype,
    rician_factor: float,
    antenna_correlation: float,
    motion: Motion,
    generator: torch.Generator,
) -> Tensor:
    """Channels (B, J, N, M), on the CPU.

    Scattering is Gaussian, with correlation ρ^|m − m′| between antennas. The line of sight, `rician_factor`
    times as strong, reaches a half-wavelength array from each device's fixed direction. Both parts have the
    same correlation in time.
    """
    batch, blocks, devices, antennas = shape
    fading = torch.randn(shape, generator=generator, device="cpu", dtype=dtype)
    _gauss_markov(fading, antenna_correlation, dim=-1)
    _gauss_markov(fading, motion.correlation, dim=1)
    if motion.doppler:
        fading = _jakes(fading, motion.doppler)
    if rician_factor:
        direction = _angles((batch, 1, devices, 1), generator)
        steering = math.pi * direction.sin() * torch.arange(antennas, device="cpu")
        direct = torch.exp(1j * (steering + _phases((batch, blocks, devices, 1), motion, generator)))
        fading = (math.sqrt(rician_factor) * direct + fading) / math.sqrt(1 + rician_factor)
    still = devices if motion.doppler == 0 else motion.still
    fading[:, 1:, :still] = fading[:, :1, :still].clone()
    return fading


def _gauss_markov(values: Tensor, correlation: float, dim: int) -> None:
    """Turn white values into a stationary chain along `dim`, in place."""
    for index in range(1, values.shape[dim] if correlation else 0):
        fresh = math.sqrt(1 - correlation**2) * values.select(dim, index)
        values.select(dim, index).copy_(correlation * values.select(dim, index - 1) + fresh)


def _jakes(white: Tensor, doppler: float) -> Tensor:
    correlation = j0(2 * math.pi * doppler * np.arange(white.shape[1])) * (1 - _FLOOR)
    correlation[0] = 1
    factor = torch.linalg.cholesky(torch.from_numpy(toeplitz(correlation)))
    return (factor.to(white.dtype) @ white.flatten(2)).view_as(white)


def _phases(shape: tuple[int, int, int, int], motion: Motion, generator: torch.Generator) -> Tensor:
    """The line of sight's: new in each block, a random walk, or turning at the device's own Doppler shift."""
    phases = _angles(shape, generator)
    if motion.doppler:
        heading = _angles(phases[:, :1].shape, generator)
        steps = (2 * math.pi * motion.doppler * heading.cos()).expand(shape)
    elif motion.correlation:
        steps = torch.randn(shape, generator=generator, device="cpu", dtype=torch.float32)
        steps = math.sqrt(-2 * math.log(motion.correlation)) * steps
    else:
        return phases
    return phases[:, :1] + steps.cumsum(1) - steps[:, :1]


def _angles(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return 2 * math.pi * torch.rand(shape, generator=generator, device="cpu", dtype=torch.float32)
