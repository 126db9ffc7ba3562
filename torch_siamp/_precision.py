"""Full single precision in products, whatever the caller has set.

Path gains span 60 dB and more. Autocast's 8 bits, and TF32's 11, would bury the weak devices in rounding.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch

# The switches of torch 2.9 and later, beside the older one for all devices.
_SWITCHES: list[Any] = [
    switch
    for switch in (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
    if hasattr(switch, "fp32_precision")
]
_NOTHING = nullcontext()


class _Holders:
    """The setting is the whole process's, so the first thread in changes it and the last out restores it."""

    lock, count, here = threading.Lock(), 0, threading.local()
    restore: Callable[[], None] | None = None


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    if torch.compiler.is_compiling():
        _warn_if_reduced()
        return _without_autocast(device)
    return _NOTHING if getattr(_Holders.here, "inside", False) else _held(device)


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def _held(device: torch.device) -> Iterator[None]:
    with _Holders.lock:
        if not _Holders.count:
            _Holders.restore = _raise_precision()
        _Holders.count += 1
    _Holders.here.inside = True
    try:
        with _without_autocast(device):
            yield
    finally:
        _Holders.here.inside = False
        with _Holders.lock:
            _Holders.count -= 1
            if not _Holders.count and _Holders.restore:
                _Holders.restore()


def _is_reduced() -> bool:
    if _SWITCHES:
        return any(switch.fp32_precision in ("tf32", "bf16") for switch in _SWITCHES)
    return torch.get_float32_matmul_precision() != "highest"


def _raise_precision() -> Callable[[], None] | None:
    if not _is_reduced():
        return None
    undo = ExitStack()
    for switch in _SWITCHES:
        undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
    with suppress(RuntimeError):  # It cannot be read where only the newer switches were set.
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")
    return undo.close


def _warn_if_reduced() -> None:
    if _is_reduced():
        warnings.warn(
            "TF32 is on, and a graph compiled or exported as a whole cannot turn it off: weak devices "
            'will be lost. Use compile_layers, or torch.set_float32_matmul_precision("highest")',
            stacklevel=1,
        )


# What `torch.compiler.assume_constant_result` sets, without the seconds that importing the compiler takes.
_warn_if_reduced._dynamo_marked_constant = True  # type: ignore[attr-defined]
