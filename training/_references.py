"""The receivers that a trained network is compared with."""

import copy

import torch

from torch_siamp import SIAMP, MMSEDenoiser, SoftThresholdDenoiser
from torch_siamp.pilots import DensePilots


def frozen_copy(network: SIAMP) -> SIAMP:
    twin = copy.deepcopy(network).requires_grad_(False).eval()
    if isinstance(network.pilots, DensePilots) and network.pilots.source is not None:
        twin.pilots.source = network.pilots.source.detach().clone()
    twin.pilots.was_learned = network.pilots.was_learned or network.pilots.requires_grad
    return twin


def exact_twin(untrained: SIAMP, has_gains: bool) -> tuple[str, SIAMP] | None:
    """The algorithm with an analytic denoiser and nothing learned, at the same depth; and its name.

    Parts that are the user's own, or have weights, give way to the defaults, and the name then says so.
    None if what is left does not go together.
    """
    informed = has_gains and (untrained.denoiser.needs_path_gain or untrained.denoiser.has_likelihood)
    name, denoiser = ("MMSE", MMSEDenoiser()) if informed else ("soft threshold", SoftThresholdDenoiser())
    settings, replaced = untrained.settings() | {"trainable": False}, []
    for role in ("iteration", "side_information", "detector"):
        weighted = role != "iteration" and next(getattr(untrained, role).parameters(), None) is not None
        if weighted or not isinstance(settings[role], str):
            del settings[role]
            replaced += [role] * (role != "detector")  # No reported figure depends on the detector alone.
    try:
        with torch.random.fork_rng(devices=[]):
            twin = SIAMP(untrained.pilots, denoiser, untrained.activity, **settings).eval()
    except ValueError:
        return None
    return ", ".join([f"exact {name}", *(twin.settings()[role] for role in replaced)]), twin
