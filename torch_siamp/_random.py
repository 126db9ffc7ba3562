"""Seeds and generators. A whole number owes nothing to global state."""

import hashlib
import operator

import numpy as np
import torch

Seed = int | np.integer | torch.Generator | np.random.Generator | np.random.RandomState | None


def resolve_seed(seed: Seed) -> int:
    """A whole number as it is, or a new one from a generator. None stands for torch's global generator."""
    if seed is None or isinstance(seed, torch.Generator):
        device = "cpu" if seed is None else seed.device
        return int(torch.randint(2**62, (), generator=seed, device=device))
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(7), "little")
    try:
        return operator.index(seed)
    except TypeError:
        raise ValueError(
            f"seed must be a whole number, a torch or NumPy generator, or None, got {seed!r}"
        ) from None


def derive_seed(*parts: object) -> int:
    """Hash any labels into a seed. Sums and shifts would collide: the CPU generator reads 32 bits only."""
    digest = hashlib.blake2b("/".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def make_generator(device: torch.device | str, *parts: object) -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(*parts))
