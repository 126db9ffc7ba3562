"""Build the stack of layers, with the parameters that `trainable` names."""

import copy
from collections.abc import Callable, Iterable

import torch
from torch import nn

from ._checks import check_choice
from .denoisers import Denoiser
from .layers import LAYER_PARAMETERS, AMPLayer

# Learned only when named: the first changes what the chain means, the second ties a model to its pilots.
_ON_REQUEST = ("activity", "matched_filter")


def learned_names(trainable: bool | str | Iterable[str], denoiser: Denoiser) -> tuple[str, ...]:
    optional = [name for part in _denoisers_in(denoiser) for name in part.learnable]
    own = ["denoiser"] if any(True for _ in denoiser.parameters()) else []
    default = list(dict.fromkeys([*LAYER_PARAMETERS, *optional, *own]))
    if isinstance(trainable, bool):
        return tuple(default) if trainable else ()
    names = [trainable] if isinstance(trainable, str) else list(trainable)
    for name in names:
        check_choice(f"trainable name (with {type(denoiser).__name__})", name, [*default, *_ON_REQUEST])
    return tuple(dict.fromkeys(names))


def build_stack(
    kind: Callable[..., AMPLayer],
    denoiser: Denoiser,
    count: int,
    fixed_damping: float | None,
    matrix: bool,
    learn: tuple[str, ...],
    tied: bool,
) -> nn.ModuleList:
    """`count` layers, each with its own copy of `denoiser`; if `tied`, one layer `count` times."""

    def build(learn: Iterable[str]) -> AMPLayer:
        names = set(learn)
        own = copy.deepcopy(denoiser).requires_grad_("denoiser" in names)
        for part in _denoisers_in(own):
            for name, size in part.learnable.items():
                if name in names:
                    existing = getattr(part, name)
                    start = torch.zeros(size) if existing is None else existing.detach()
                    setattr(part, name, nn.Parameter(start))
        return kind(own, fixed_damping, matrix, names)

    if tied:
        return nn.ModuleList([build(learn)] * count)
    first = build(name for name in learn if name != "damping")  # it has nothing to be damped towards
    return nn.ModuleList([first, *(build(learn) for _ in range(count - 1))])


def _denoisers_in(denoiser: Denoiser) -> list[Denoiser]:
    return [module for module in denoiser.modules() if isinstance(module, Denoiser)]
