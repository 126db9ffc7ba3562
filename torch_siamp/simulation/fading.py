"""Small-scale fading, at unit mean power."""

import math

import torch
from torch import Tensor


def draw_fading(
    shape: tuple[int, ...], rician_factor: float, correlation: float, generator: torch.Generator
) -> Tensor:
    """Complex64 channels (B, J, N, M), independent between blocks.

    Scattering is Rayleigh, with correlation ρ^|m − m′| between antennas. The line of sight, `rician_factor`
    times as strong, reaches a half-wavelength array from each device's fixed direction, with a new phase in
    every block.
    """
    batch, blocks, devices, antennas = shape
    device = generator.device
    fading = torch.randn(shape, generator=generator, device=device, dtype=torch.complex64)
    if correlation:
        for antenna in range(1, antennas):
            fresh = math.sqrt(1 - correlation**2) * fading[..., antenna]
            fading[..., antenna] = correlation * fading[..., antenna - 1] + fresh
    if rician_factor:

        def angles(*shape: int) -> Tensor:
            return 2 * math.pi * torch.rand(shape, generator=generator, device=device, dtype=torch.float32)

        steering = math.pi * angles(batch, 1, devices, 1).sin() * torch.arange(antennas, device=device)
        direct = torch.exp(1j * (steering + angles(batch, blocks, devices, 1)))
        fading = (math.sqrt(rician_factor) * direct + fading) / math.sqrt(1 + rician_factor)
    return fading
