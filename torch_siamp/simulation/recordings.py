"""Fading that was recorded, or drawn by another simulator."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._inputs import as_tensor, broadcasts_to, can_read


def as_fading(value: Any, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A caller's channels for sequences of `shape` (B, J, N, M), checked."""
    fading = as_tensor("fading", value)
    if fading.shape[-3:] != shape[1:] or not broadcasts_to(tuple(fading.shape), shape):
        raise ValueError(
            f"fading must have shape (blocks, devices, antennas) = {shape[1:]} or {shape}, "
            f"got {tuple(fading.shape)}; set the scenario's fields and batch_size to match"
        )
    if fading.is_complex() and not dtype.is_complex:
        raise ValueError('the fading is complex, but field is "real"')
    if can_read(fading) and not 0.1 < (power := float((fading.detach().abs() ** 2.0).mean())) < 10:
        warnings.warn(
            f"fading has a mean power of {power:.3g}, so path_gain and the SNR do not describe the channels; "
            "scale it to 1",
            stacklevel=3,
        )
    return fading
