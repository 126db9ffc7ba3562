"""Keep the name of the device out of exported programs, so that `.to(device)` moves one whole."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_CASTS = {Tensor.double: torch.float64, Tensor.float: torch.float32, Tensor.long: torch.int64}
_FILLS = {torch.zeros: Tensor.new_zeros, torch.ones: Tensor.new_ones, torch.full: Tensor.new_full}
_FACTORIES = (torch.arange, torch.eye, *_FILLS)


def portable(like: Tensor) -> AbstractContextManager[Any]:
    exporting = torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling()
    return _Relative(like) if exporting else nullcontext()


class _Relative(TorchFunctionMode):
    """Casts and factories record their device. This puts in their place operations that follow `like`."""

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.like = like

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        like, options = self.like, dict(kwargs or {})
        if function in _CASTS or (function is Tensor.to and "copy" not in options):
            device, dtype = None, _CASTS.get(function)
            if dtype is None:
                device, dtype, *_ = torch._C._nn._parse_to(*args[1:], **options)
            if device in (None, args[0].device):
                return args[0] if dtype in (None, args[0].dtype) else args[0].type_as(self._empty(dtype))
        here = function in _FACTORIES and options.pop("device", None) == like.device
        if here and set(options) <= {"dtype"}:
            return self._make(function, args, options)
        return function(*args, **(kwargs or {}))

    def _empty(self, dtype: torch.dtype | None) -> Tensor:
        return self.like.new_empty(0, dtype=dtype)

    def _make(self, function: Callable[..., Tensor], args: Any, options: dict[str, Any]) -> Tensor:
        with torch.fx.experimental.proxy_tensor.disable_proxy_modes_tracing():
            model = function(*args, **options, device="meta")
        if function in _FILLS:
            return _FILLS[function](self.like, *args, dtype=model.dtype)  # type: ignore[operator]
        counts = [self.like.new_ones(size, dtype=torch.int64).cumsum(0) - 1 for size in model.shape]
        empty = self._empty(model.dtype)
        if function is torch.eye:
            return (counts[0].unsqueeze(-1) == counts[1]).type_as(empty)
        start, step = args[0] if len(args) > 1 else 0, args[2] if len(args) > 2 else 1
        return start + step * counts[0].type_as(empty)
