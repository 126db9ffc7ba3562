"""Time and memory of each layer, denoiser, kind of side information and detector, at two sizes."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from timing import interleave

from torch_siamp import SIAMP, MixtureDenoiser, MMSEDenoiser, Scenario

BATCH, BLOCKS, LAYERS = 4, 4, 20
PARTS: dict[str, dict[str, Any]] = {
    "amp, mmse, filter": {},
    **{name: {"iteration": name} for name in ("vamp", "ista", "fista", "covariance")},
    "mixture": {"denoiser": MixtureDenoiser()},
    **{name: {"side_information": name} for name in ("smooth", "track", "track-smooth", "recurrent")},
    "calibrated": {"detector": "calibrated"},
}


def peak_of(function: Callable[[], Any]) -> int:
    """The most bytes that torch holds during a call, above what it held before."""
    with torch.profiler.profile(profile_memory=True) as profile:
        function()
    assert profile.profiler is not None
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(accumulate(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())))


def measure(devices: int, device: torch.device) -> dict[str, tuple[float, int]]:
    """As many devices are active at either size."""
    scenario = Scenario(devices=devices, activity_rate=200 / devices, blocks=BLOCKS)
    pilots = scenario.make_pilots(device=device)
    draw, cases = scenario.sample(pilots, BATCH), {}
    for name, changes in PARTS.items():
        options = {"denoiser": MMSEDenoiser(), "side_information": "filter", **changes}
        net = SIAMP(pilots, activity=scenario.activity, num_layers=LAYERS, **options)
        cases[name] = partial(net, draw.received, draw.path_gain)
    times = interleave(cases, 3, device)
    return {name: (times[name] / (BATCH * BLOCKS), peak_of(case)) for name, case in cases.items()}


def parts(device: torch.device) -> Iterator[str]:
    small, large = measure(2000, device), measure(20_000, device)
    yield "| part | N = 2000: ms a block | MB | N = 20,000: ms a block | MB |"
    for name in PARTS:
        cells = (f"{1e3 * time:.3g} | {size / 1e6:.0f}" for time, size in (small[name], large[name]))
        yield f"| {name} | {' | '.join(cells)} |"
