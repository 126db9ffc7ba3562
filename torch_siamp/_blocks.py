"""A batch of blocks inside the network: the way into its layout and units, and the way back."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ._detection import MOVING, Detector, has_diverged, has_stalled
from ._planes import map_tensors, row_energy, to_complex, to_planes
from .denoisers import Prior
from .layers import AMPLayer, Iterate
from .pilots import Pilots
from .result import LayerResults, Result


class _Reading(NamedTuple):
    """What an iterate says, with diverged blocks back at their start."""

    diverged: Tensor
    channels: Tensor
    pseudo_data: Tensor
    noise_variance: Tensor
    device_noise: Tensor
    score: Tensor
    statistic: Tensor


class Blocks:
    """`received` (..., J, L, M) folded into one batch, each block scaled to a peak of 1.

    Physical gains are near 1e-10, and their powers would underflow in single precision.
    """

    def __init__(
        self,
        received: Tensor,
        path_gain: Tensor | None,
        pilots: Pilots,
        correction: Tensor | None,
        layer: AMPLayer,
    ) -> None:
        self.shape = tuple(received.shape[:-2])
        self.antennas, self.devices = received.shape[-1], pilots.shape[1]
        self.layer, self.has_likelihood = layer, layer.denoiser.has_likelihood
        dtype = pilots.norms.dtype
        planes = to_planes(received.reshape(-1, *received.shape[-2:]))
        planes = planes.to(torch.promote_types(planes.dtype, dtype))
        scale = planes.detach().abs().amax((0, 2, 3)).view(-1, 1, 1)
        self.silent = scale == 0
        scale = torch.where(self.silent, 1, scale)
        self.scale = scale.to(dtype)
        self.unit = self.scale / pilots.norms  # from inside to the caller's channels
        self.path_gain = None
        if path_gain is not None:
            gain = self.fold(path_gain.unsqueeze(-2)) / self.unit / self.unit
            self.path_gain = gain.clamp(max=1e15).to(dtype)
        self.products = layer._adapt(pilots._products(planes.shape[1] * self.antennas, correction=correction))
        self.start = Iterate.start((planes / scale).to(dtype), self.products, self.devices)

    def fold(self, values: Tensor) -> Tensor:
        """Anything that broadcasts to (..., J, N), as (B, 1, N)."""
        return values.expand(*self.shape, self.devices).reshape(-1, 1, self.devices)

    def unfold(self, values: Tensor) -> Tensor:
        """(B, 1, N) as (..., J, N)."""
        return values.reshape(*self.shape, self.devices)

    def fold_prior(self, prior: Prior) -> Prior:
        return replace(map_tensors(self.fold, prior), path_gain=self.path_gain)

    def evidence(self, iterate: Iterate, prior: Prior) -> Tensor:
        """Each device's log-likelihood ratio; 0 in a block that has diverged."""
        return self.layer._evidence(iterate, prior).nan_to_num() * ~has_diverged(iterate, self.start)

    def log_odds(self, iterate: Iterate, prior: Prior) -> Tensor | None:
        """The posterior log-odds, if the denoiser has a likelihood."""
        return self.evidence(iterate, prior) + prior.log_odds if self.has_likelihood else None

    def converged(self, iterate: Iterate, log_odds: Tensor | None, tolerance: float | None) -> Tensor:
        settled = iterate.change() < max(MOVING, tolerance or 0.0)
        return settled & ~has_stalled(iterate, log_odds) & ~has_diverged(iterate, self.start)

    def result(self, iterate: Iterate, prior: Prior, detector: Detector, tolerance: float | None) -> Result:
        read = self._read(iterate, prior)
        tau = read.device_noise.sqrt() * self.unit
        active = detector(read.score, read.statistic, tau, self.antennas) & ~read.diverged
        converged = self.converged(iterate, read.score if self.has_likelihood else None, tolerance)
        return Result(
            channels=self._matrices(read.channels),
            pseudo_data=self._matrices(read.pseudo_data),
            noise_variance=self._variance(read.noise_variance),
            active=self.unfold(active),
            score=self.unfold(read.score),
            statistic=self.unfold(read.statistic),
            converged=converged.reshape(self.shape),
            diverged=read.diverged.reshape(self.shape),
        )

    def layer_result(self, iterate: Iterate, prior: Prior) -> LayerResults:
        read = self._read(iterate, prior)
        return LayerResults(
            self._matrices(read.channels), self._variance(read.noise_variance), self.unfold(read.score)
        )

    def _read(self, iterate: Iterate, prior: Prior) -> _Reading:
        diverged = has_diverged(iterate, self.start)
        channels = torch.where(diverged, 0, iterate.channels)
        pseudo_data = torch.where(diverged, self.start.pseudo_data, iterate.pseudo_data)
        variance = torch.where(diverged, self.start.noise_variance, iterate.noise_variance)
        noise = torch.where(diverged, self.layer._device_noise(self.start), self.layer._device_noise(iterate))
        statistic, log_odds = row_energy(pseudo_data) / noise, self.log_odds(iterate, prior)
        score = statistic if log_odds is None else log_odds
        return _Reading(diverged, channels, pseudo_data, variance, noise, score, statistic)

    def _matrices(self, planes: Tensor) -> Tensor:
        return to_complex(planes * self.unit).reshape(*self.shape, self.devices, self.antennas)

    def _variance(self, variance: Tensor) -> Tensor:
        return (variance * self.scale * self.scale * ~self.silent).reshape(self.shape)
