"""Families of pilot sequences. Each has shape (L, N), and columns of unit norm (Gaussian: on average)."""

import math

import torch
from torch import Tensor

from .._checks import check_count
from .._random import make_generator
from .dft import DFTPilots

Device = torch.device | str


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
