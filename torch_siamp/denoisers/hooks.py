"""Show a denoiser's hooks complex values in the caller's units, while it computes on rescaled planes."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from torch import Tensor, nn
from torch.nn.modules import module as all_modules

from .prior import Prior


class HookedPrior(Prior):
    """The prior of a call that is made for the sake of hooks. `run` stands in for `forward`."""

    run: Callable[[Tensor, Tensor], Tensor] | None = None


def has_hooks(module: nn.Module) -> bool:
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
        or all_modules._global_forward_hooks
        or all_modules._global_forward_pre_hooks
    )


def hookable(forward: Callable[..., Tensor]) -> Callable[..., Tensor]:
    @wraps(forward)
    def wrapper(self: nn.Module, *args: Any, **kwargs: Any) -> Tensor:
        if args and isinstance(args[-1], HookedPrior) and args[-1].run is not None:
            return args[-1].run(*args[:-1])
        return forward(self, *args, **kwargs)

    return wrapper
