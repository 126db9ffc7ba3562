"""Nodes and weights for the expectations in state evolution."""

import math

import torch
from scipy.special import gammainccinv, gammaincinv
from torch import Tensor

from ..simulation import Scenario


def check_modelled(scenario: Scenario) -> None:
    """Refuse what the integrals leave out."""
    for assumption, names in (
        (
            "fading that is independent between blocks",
            ("time_correlation", "speed_kmh", "still_share", "fading_file"),
        ),
        ("complex signals", ("field",)),
        ("independent entries or orthogonal rows in the pilots", ("condition_number",)),
    ):
        for name in names:
            if getattr(scenario, name) != getattr(Scenario, name):
                raise ValueError(f"state evolution assumes {assumption}; leave {name} out, or simulate")


def energy_nodes(antennas: int, count: int) -> tuple[Tensor, Tensor]:
    """‖v‖² for v ~ CN(0, I). Even steps in its logarithm resolve the lower tail, where misses happen."""
    ends = math.log(gammaincinv(antennas, 1e-6)), math.log(gammainccinv(antennas, 1e-10))
    logs = torch.linspace(*ends, count, dtype=torch.float64)
    return logs.exp(), (antennas * logs - logs.exp()).softmax(0)


def gain_nodes(scenario: Scenario, count: int) -> tuple[Tensor, Tensor]:
    """The path gain of a uniformly placed device, over rings of equal width in log distance."""
    if scenario.equal_gains:
        return torch.ones(1, dtype=torch.float64), torch.ones(1, dtype=torch.float64)
    if scenario.min_distance <= 0:
        raise ValueError("state evolution needs min_distance > 0: without it the mean path gain is infinite")
    half = scenario.cell_size / 2
    farthest = scenario.cell_size if scenario.cell == "disc" else half * math.sqrt(2)
    rings = torch.linspace(
        math.log(scenario.min_distance), math.log(farthest), 32 * count + 1, dtype=torch.float64
    )
    distance = ((rings[1:] + rings[:-1]) / 2).exp()
    angle = torch.full_like(distance, 2 * math.pi)
    if scenario.cell == "square":
        angle = angle - 8 * torch.acos((half / distance).clamp(max=1))
    area = (angle * distance**2).view(count, -1)
    gain = (area * scenario.path_gain(distance).view(count, -1)).sum(1) / area.sum(1)
    return gain, area.sum(1) / area.sum()
