"""Products with the inverse of C = A·diag(x)·Aᴴ + σ²·I, for covariance fitting.

Gains span 80 dB or more, and single precision cannot factorise such a C. So a matrix W with W·C·Wᴴ = I is
carried from layer to layer, and only the change of C is factorised, in the coordinates of the last W.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..denoisers.base import gram
from ..planes import row_energy
from .block import ScaledBlock


class Solution(NamedTuple):
    whitened: Tensor  # the conjugate of W·[A, I, Y], as planes (2, L, ..., N + L + M)
    matched: Tensor  # Aᴴ·C⁻¹·Y
    filtered: Tensor  # C⁻¹·Y
    precision: Tensor  # aᴴ·C⁻¹·a of each device; NaN if the factorisation failed
    diagonal: Tensor  # of C⁻¹


def first_whitened(block: ScaledBlock) -> Tensor:
    """For C = mean|Y|²·I. A comes from the block's own product, so any operator will do."""
    parts, _, *batch, length = block.received.shape
    identity = torch.eye(parts * length, length, dtype=block.power.dtype, device=block.power.device)
    identity = identity.view(parts, length, *[1] * len(batch), length).expand(-1, -1, *batch, -1).contiguous()
    pilots = block.products.match(identity, identity.new_zeros(*identity.shape[:-1], block.devices))
    real, *imag = block.received.transpose(1, -1).unbind()
    columns = torch.cat([pilots, identity, torch.stack([real, *(-part for part in imag)])], -1)
    return columns * block.power.rsqrt()


def solve(whitened: Tensor, powers: Tensor, noise: Tensor) -> Solution:
    """For the new x and σ², from the columns that the last C whitened."""
    length, devices = whitened.shape[1], powers.shape[-1]
    sizes = [devices + length, whitened.shape[-1] - devices - length]
    columns = whitened[..., : sizes[0]]
    weights = torch.cat([powers, noise.expand(*noise.shape[:-1], length)], -1)
    factor, failed = torch.linalg.cholesky_ex(gram(columns, columns * (weights * sizes[0])).mT)
    identity = torch.eye(length, dtype=factor.dtype, device=factor.device)
    whitened = _multiply(torch.linalg.solve_triangular(factor, identity, upper=False), whitened)

    columns, signal = whitened.split(sizes, -1)
    real, *imag = signal.movedim(1, -1).unbind()
    solved = _multiply(torch.complex(real, -imag[0]) if imag else real, columns)  # [A, I]ᴴ·C⁻¹·Y
    matched, filtered = solved.split([devices, length], -1)
    precision, diagonal = row_energy(columns).split([devices, length], -1)
    precision = precision.masked_fill(failed.unsqueeze(-1) > 0, torch.nan)
    return Solution(whitened, matched, filtered, precision, diagonal)


def _multiply(matrix: Tensor, planes: Tensor) -> Tensor:
    """(..., K, L) times planes (2, L, ..., N), as one real product for each block: (2, K, ..., N)."""
    if matrix.is_complex():
        real, imag = matrix.real, matrix.imag
        matrix = torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2)
    return (matrix @ planes.flatten(0, 1).movedim(0, -2)).movedim(-2, 0).unflatten(0, (len(planes), -1))
