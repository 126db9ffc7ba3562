"""Every built-in part on another device, against the CPU."""

import copy
import statistics
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .. import denoisers, detection, layers, side_information
from ..network import SIAMP
from ..simulation import Scenario

# Single precision rounds differently on each device, by far less than this. TF32 exceeds it.
TOLERANCE = 2e-3
_PILOTS = {"coupled": "coupled", "oamp": "dft"}


@dataclass(frozen=True)
class Case:
    """A small receiver: its denoiser's name, keywords of `SIAMP`, and fields of `Scenario`."""

    denoiser: str = "mmse"
    options: Mapping[str, Any] = field(default_factory=dict)
    scenario: Mapping[str, Any] = field(default_factory=dict)

    def build(self, device: torch.device | str = "cpu") -> tuple[SIAMP, dict[str, Any], Tensor]:
        """The trainable network, the arguments of a call, and the true channels."""
        scenario = Scenario(devices=96, pilot_length=48, blocks=2, min_distance=100, **self.scenario)
        pilots = scenario.make_pilots(device=device)
        draw = scenario.sample(pilots, 2)
        options = {"trainable": True, "field": scenario.field, **self.options}
        net = SIAMP(pilots, _denoiser(self.denoiser), scenario.activity, 3, **options)
        truth = draw.active if net.needs_truth else None
        return (
            net,
            {"received": draw.received, "path_gain": draw.path_gain, "true_active": truth},
            draw.channels,
        )


def cases() -> dict[str, Case]:
    """One for each built-in part, and for each option that takes other operations."""
    found = {f"denoiser {name}": Case(name) for name in denoisers.BY_NAME}
    for name in layers.BY_NAME:
        found[f"layer {name}"] = Case("mmse", {"iteration": name}, {"pilots": _PILOTS.get(name, "gaussian")})
    for name in side_information.BY_NAME:
        found[f"side information {name}"] = Case("mmse", {"side_information": name})
    for name in detection.BY_NAME:
        found[f"detector {name}"] = Case("mmse", {"detector": name})
    return found | {
        "fixed damping": Case("soft", {"damping": 0.1}),
        "tolerance and rescue": Case("mmse", {"tolerance": 0.05, "rescue": 1}),
        "real signals": Case("soft", {}, {"field": "real"}),
        "learned pilots": Case("mmse", {"trainable": ["pilots", "matched_filter", "activity"]}),
    }


def differences(case: Case, device: torch.device | str) -> tuple[float, float]:
    """How far the channels and the gradients on `device` are from the CPU's.

    The first is relative to the error of the estimate, since a few strong devices dominate its norm.
    """
    net, arguments, truth = case.build()
    moved = copy.deepcopy(net).to(device)
    expected, gradient = _with_gradient(net, arguments, truth)
    found, other = _with_gradient(moved, arguments, truth.to(device))
    with torch.no_grad():  # Inference takes other routes.
        inferred = moved(**arguments).channels.cpu()
    distance = torch.maximum((found - expected).norm(), (inferred - expected).norm())
    return float(distance / (expected - truth).norm()), float((other - gradient).norm() / gradient.norm())


def block_seconds(scenario: Scenario, batch: int, device: torch.device, repeats: int = 3) -> float:
    """The median time for one block of one sequence in 60 MMSE layers, with the result back on the host."""
    pilots = scenario.make_pilots(device=device)
    draw = scenario.sample(pilots, batch)
    net, times = SIAMP(pilots, denoisers.MMSEDenoiser(), scenario.activity), []
    with torch.no_grad():
        for _ in range(repeats + 1):
            start = time.perf_counter()
            net(draw.received, draw.path_gain).active.cpu()
            times.append(time.perf_counter() - start)
    return statistics.median(times[1:]) / (batch * scenario.blocks)


def _denoiser(name: str) -> denoisers.Denoiser:
    wrapped = [denoisers.SoftThresholdDenoiser()] if name == "neural" else []
    return denoisers.BY_NAME[name](*wrapped)


def _with_gradient(net: SIAMP, arguments: dict[str, Any], truth: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        channels = net(**arguments).channels
        loss = (
            torch.view_as_real((channels - truth).to(torch.complex64)).div(truth.abs().max()).square().sum()
        )
        learned = [parameter for parameter in net.parameters() if parameter.requires_grad]
        gradients = torch.autograd.grad(loss, learned, materialize_grads=True)
    return channels.detach().cpu(), torch.cat([gradient.flatten() for gradient in gradients]).cpu()
