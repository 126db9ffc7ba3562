"""Random generators that owe nothing to global state."""

import hashlib

import torch


def derive_seed(*parts: object) -> int:
    """Hash any labels into a seed. Sums and shifts would collide: the CPU generator reads 32 bits only."""
    digest = hashlib.blake2b("/".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def make_generator(device: torch.device | str, *parts: object) -> torch.Generator:
    return torch.Generator(device).manual_seed(derive_seed(*parts))
