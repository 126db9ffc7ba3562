"""Families of pilot sequences. Each has shape (L, N), and columns of unit norm (Gaussian: on average)."""

import math

import torch
from torch import Tensor

from .._checks import check_count
from .._random import make_generator
from ._coupling import SMALLEST, Coupling
from .dft import DFTPilots

Device = torch.device | str

# Coupled pilots: the first band's share of the symbols, the first group's share of the devices, and each
# group's power in the other's band, relative to that in its own. Searched at the paper's MMSE setting, M = 2.
_FIRST_BAND, _FIRST_GROUP, _LEAKS = 0.8, 0.65, (0.1, 0.005)


def _generator(length: int, devices: int, seed: int, dtype: torch.dtype) -> torch.Generator:
    """On the CPU, so that a seed names the same pilots on every device."""
    check_count("length", length)
    check_count("devices", devices)
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
    return make_generator("cpu", "pilots", seed)


def gaussian_pilots(
    length: int, devices: int, *, seed: int = 0, dtype: torch.dtype = torch.complex64, device: Device = "cpu"
) -> Tensor:
    """The paper's pilots: independent CN(0, 1/L) entries."""
    generator = _generator(length, devices, seed, dtype)
    entries = torch.randn(length, devices, generator=generator, dtype=torch.complex64)
    return entries.to(device, dtype) / math.sqrt(length)


def qpsk_pilots(
    length: int, devices: int, *, seed: int = 0, dtype: torch.dtype = torch.complex64, device: Device = "cpu"
) -> Tensor:
    """Independent entries (±1 ± i)/√(2L)."""
    bits = torch.randint(2, (2, length, devices), generator=_generator(length, devices, seed, dtype))
    return torch.complex(*(2 * bits - 1).to(device, dtype.to_real())) / math.sqrt(2 * length)


def coupled_pilots(
    length: int, devices: int, *, seed: int = 0, dtype: torch.dtype = torch.complex64, device: Device = "cpu"
) -> Tensor:
    """Spatially coupled QPSK: two groups of devices, each sending most of its energy in its own symbols.

    The first group has symbols to spare, so it is found first, and the second then inherits the spare ones.
    At a high SNR this needs fewer symbols than pilots of even power. Keep the order of rows and columns.
    """
    signs = qpsk_pilots(length, devices, seed=seed, dtype=dtype, device=device)
    if min(length, devices) < SMALLEST:
        raise ValueError(
            f"coupled pilots need a length and devices of at least {SMALLEST}, got {length} and {devices}"
        )
    band, group = round(_FIRST_BAND * length), round(_FIRST_GROUP * devices)
    coupling = Coupling((band, length - band), (group, devices - group), ((1, _LEAKS[1]), (_LEAKS[0], 1)))
    power = coupling.profile(signs.real)
    return signs * (power / power.mean(0)).sqrt()


def zadoff_chu_pilots(
    length: int, devices: int, *, seed: int = 0, dtype: torch.dtype = torch.complex64, device: Device = "cpu"
) -> Tensor:
    """All L cyclic shifts of as many randomly chosen Zadoff-Chu roots as N needs. L must be an odd prime.

    Each root gives an orthonormal basis, so the rows are orthogonal when L divides N and nearly so otherwise.
    """
    generator = _generator(length, devices, seed, dtype)
    if not _is_odd_prime(length):
        prime = next(n for n in range(length, 2 * length + 3) if _is_odd_prime(n))
        raise ValueError(f"Zadoff-Chu pilots need an odd prime length, got {length}; the next is {prime}")
    if devices > length * (length - 1):
        raise ValueError(f"length {length} has only {length * (length - 1)} Zadoff-Chu sequences; raise it")
    index = torch.arange(devices)
    root = 1 + torch.randperm(length - 1, generator=generator)[index // length]
    time = (torch.arange(length)[:, None] + index) % length
    turns = (root * (time * (time + 1) // 2) % length).double() / length
    return (torch.exp(-2j * math.pi * turns) / math.sqrt(length)).to(device, dtype)


def dft_pilots(
    length: int, devices: int, *, seed: int = 0, dtype: torch.dtype = torch.complex64, device: Device = "cpu"
) -> DFTPilots:
    """L random rows of the N-point DFT, as an operator."""
    generator = _generator(length, devices, seed, dtype)
    if length > devices:
        raise ValueError(f"DFT pilots need length ≤ devices, got {length} and {devices}")
    rows = torch.randperm(devices, generator=generator)[:length].sort().values
    return DFTPilots(rows.to(device), devices, dtype)


def _is_odd_prime(number: int) -> bool:
    return number > 2 and all(number % factor for factor in range(2, math.isqrt(number) + 1))
