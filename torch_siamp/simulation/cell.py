"""Where the devices are."""

import torch
from torch import Tensor


def draw_distances(
    shape: tuple[int, ...], cell: str, size: float, least: float, generator: torch.Generator
) -> Tensor:
    """Distances from a central base station to uniformly placed devices, none nearer than `least`.

    `size` is a square's side or a disc's radius.
    """

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float64)

    if cell == "disc":
        return (size**2 - (size**2 - least**2) * uniform(*shape)).sqrt()
    distances = torch.zeros(shape, device=generator.device, dtype=torch.float64)
    while count := int((near := distances <= least).sum()):
        distances[near] = torch.hypot(*(uniform(2, count) * (size / 2)))
    return distances
