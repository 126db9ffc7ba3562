"""Turn what a caller passes into checked tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_HALF = (torch.float16, torch.bfloat16, torch.complex32)


def refuse_half(name: str, dtype: torch.dtype) -> None:
    if dtype in _HALF:
        raise ValueError(
            f"{name} cannot be {dtype}: 16 bits cannot span the path gains; use single or double precision"
        )


def can_read(tensor: Tensor) -> bool:
    """Whether values may be looked at: not on the meta device, while tracing, or in a CUDA graph."""
    if torch.compiler.is_compiling() or tensor.is_meta:
        return False
    return not (tensor.is_cuda and torch.cuda.is_current_stream_capturing())


def is_untracked(*tensors: Tensor) -> bool:
    """Whether neither the compiler nor autograd follows `tensors`; with none given, any tensor at all."""
    if torch.compiler.is_compiling() or getattr(torch.autograd.forward_ad, "_current_level", 0) >= 0:
        return False
    return not torch.is_grad_enabled() or (bool(tensors) and not any(t.requires_grad for t in tensors))


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """A finite tensor on `device`. Python numbers keep double precision."""
    if not isinstance(value, Tensor):
        try:
            value = torch.from_numpy(np.array(value, order="C"))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a numeric array, got {type(value).__name__}") from error
    refuse_half(name, value.dtype)
    if can_read(value) and not value.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinite values; remove or replace them")
    return value if device is None else value.to(device)


def as_complex(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    tensor = as_tensor(name, value, device)
    if tensor.is_complex():
        return tensor
    return tensor.to(torch.complex128 if tensor.dtype == torch.float64 else torch.complex64)


def broadcasts_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def as_received(name: str, value: Any, length: int, device: torch.device, *, blocks: bool) -> Tensor:
    received = as_complex(name, value, device)
    shape = tuple(received.shape)
    if len(shape) < 2 + blocks or shape[-2] != length:
        raise ValueError(
            f"{name} must have shape (..., {'J, ' * blocks}L, M) with L = {length} as in pilots, "
            f"got {shape}; keep axes of length 1, and move MATLAB's last (block) axis to the front"
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}; pass at least one block")
    return received


def as_path_gain(value: Any, shape: tuple[int, ...], device: torch.device) -> Tensor:
    gain = as_tensor("path_gain", value, device)
    if gain.is_complex():
        raise ValueError("path_gain must be real: pass mean powers, not channel coefficients")
    if gain.shape[-1:] != shape[-1:] or not broadcasts_to(tuple(gain.shape), shape):
        raise ValueError(
            f"path_gain must hold one gain a device, with shape {shape[-1:]} or (..., N) = {shape}, "
            f"got {tuple(gain.shape)}"
        )
    if can_read(gain) and (gain < 0).any():
        raise ValueError("path_gain has negative values; pass linear power gains, 10 ** (dB / 10)")
    return gain


def as_activity(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    active = as_tensor(name, value, device)
    if active.dtype != torch.bool and can_read(active) and not ((active == 0) | (active == 1)).all():
        raise ValueError(f"{name} must hold only 0 and 1; compare counts with a threshold first")
    return active != 0
