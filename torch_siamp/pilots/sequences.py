"""Families of pilot sequences. Each has shape (L, N), and columns of unit norm (Gaussian: on average).

They are made on the CPU and then moved, so that a seed names the same pilots on every device.
"""

import math

import torch
from torch import Tensor

from .._checks import check_choice, check_count
from .._random import Seed, make_generator, resolve_seed
from .coupling import SMALLEST, Coupling
from .dft import DFTPilots

Device = torch.device | str | None

# Coupled pilots: the first band's share of the symbols, the first group's share of the devices, and each
# group's power in the other's band, relative to that in its own. Searched at the paper's MMSE setting, M = 2.
_FIRST_BAND, _FIRST_GROUP, _LEAKS = 0.8, 0.65, (0.1, 0.005)


def _start(length: int, devices: int, seed: Seed, dtype: torch.dtype) -> tuple[int, int, torch.Generator]:
    """The sizes as Python's integers, which cannot overflow, and the generator."""
    check_count("length", length)
    check_count("devices", devices)
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
    return int(length), int(devices), make_generator("cpu", "pilots", resolve_seed(seed))


def _moved(values: Tensor, device: Device) -> Tensor:
    return values.to(torch.get_default_device() if device is None else device)


def gaussian_pilots(
    length: int,
    devices: int,
    *,
    seed: Seed = 0,
    dtype: torch.dtype = torch.complex64,
    device: Device = None,
    field: str = "complex",
    condition_number: float | None = None,
) -> Tensor:
    """The paper's pilots: independent CN(0, 1/L) entries.

    With `field="real"` they are N(0, 1/L), in the real type of `dtype`'s precision. A `condition_number`
    replaces the singular values by a geometric series with that ratio between its ends, and ‖S‖² = N, as in
    Borgerding, Schniter and Rangan (arXiv:1612.01183).
    """
    check_choice("field", field, ("complex", "real"))
    real = field == "real"
    if real and dtype in (torch.float32, torch.float64):
        dtype = dtype.to_complex()
    length, devices, generator = _start(length, devices, seed, dtype)
    drawn, dtype = (torch.float32, dtype.to_real()) if real else (torch.complex64, dtype)
    entries = torch.randn(length, devices, generator=generator, dtype=drawn, device="cpu")
    if condition_number is None:
        return _moved(entries.to(dtype) / math.sqrt(length), device)
    if not 1 <= condition_number < math.inf:
        raise ValueError(f"condition_number must be finite and at least 1, got {condition_number!r}")
    precise = entries.to(torch.promote_types(drawn, torch.float64))
    left, values, right = torch.linalg.svd(precise, full_matrices=False)
    values = torch.logspace(0, -math.log10(condition_number), len(values), dtype=values.dtype, device="cpu")
    return _moved((left * (values * math.sqrt(devices) / values.norm()) @ right).to(dtype), device)


def qpsk_pilots(
    length: int, devices: int, *, seed: Seed = 0, dtype: torch.dtype = torch.complex64, device: Device = None
) -> Tensor:
    """Independent entries (±1 ± i)/√(2L)."""
    length, devices, generator = _start(length, devices, seed, dtype)
    bits = torch.randint(2, (2, length, devices), generator=generator, device="cpu")
    return _moved(torch.complex(*(2 * bits - 1).to(dtype.to_real())) / math.sqrt(2 * length), device)


def coupled_pilots(
    length: int, devices: int, *, seed: Seed = 0, dtype: torch.dtype = torch.complex64, device: Device = None
) -> Tensor:
    """Spatially coupled QPSK: two groups of devices, each sending most of its energy in its own symbols.

    The first group has symbols to spare, so it is found first, and the second then inherits the spare ones.
    At a high SNR this needs fewer symbols than pilots of even power. Keep the order of rows and columns.
    """
    signs = qpsk_pilots(length, devices, seed=seed, dtype=dtype, device="cpu")
    length, devices = signs.shape
    if min(length, devices) < SMALLEST:
        raise ValueError(
            f"coupled pilots need a length and devices of at least {SMALLEST}, got {length} and {devices}"
        )
    band, group = round(_FIRST_BAND * length), round(_FIRST_GROUP * devices)
    coupling = Coupling((band, length - band), (group, devices - group), ((1, _LEAKS[1]), (_LEAKS[0], 1)))
    power = coupling.profile(signs.real)
    return _moved(signs * (power / power.mean(0)).sqrt(), device)


def zadoff_chu_pilots(
    length: int, devices: int, *, seed: Seed = 0, dtype: torch.dtype = torch.complex64, device: Device = None
) -> Tensor:
    """All L cyclic shifts of as many randomly chosen Zadoff-Chu roots as N needs. L must be an odd prime.

    Each root gives an orthonormal basis, so the rows are orthogonal when L divides N and nearly so otherwise.
    """
    length, devices, generator = _start(length, devices, seed, dtype)
    if not _is_odd_prime(length):
        prime = next(n for n in range(length, 2 * length + 3) if _is_odd_prime(n))
        raise ValueError(f"Zadoff-Chu pilots need an odd prime length, got {length}; the next is {prime}")
    if devices > length * (length - 1):
        raise ValueError(f"length {length} has only {length * (length - 1)} Zadoff-Chu sequences; raise it")
    index = torch.arange(devices, device="cpu")
    root = 1 + torch.randperm(length - 1, generator=generator, device="cpu")[index // length]
    time = (torch.arange(length, device="cpu")[:, None] + index) % length
    turns = (root * (time * (time + 1) // 2) % length).double() / length
    return _moved((torch.exp(-2j * math.pi * turns) / math.sqrt(length)).to(dtype), device)


def dft_pilots(
    length: int, devices: int, *, seed: Seed = 0, dtype: torch.dtype = torch.complex64, device: Device = None
) -> DFTPilots:
    """L random rows of the N-point DFT, as an operator."""
    length, devices, generator = _start(length, devices, seed, dtype)
    if length > devices:
        raise ValueError(f"DFT pilots need length ≤ devices, got {length} and {devices}")
    rows = torch.randperm(devices, generator=generator, device="cpu")[:length].sort().values
    return DFTPilots(_moved(rows, device), devices, dtype)


def _is_odd_prime(number: int) -> bool:
    return number > 2 and all(number % factor for factor in range(2, math.isqrt(number) + 1))
