"""Denoisers that scale each row by a function of its energy."""

import torch
from torch import Tensor

from .._planes import row_energy
from .base import Denoiser, Prior, differentiate, outside_inference_mode


class RadialDenoiser(Denoiser):
    """η(u) = g(‖u‖²)·u, whose Wirtinger derivative is g·I + g′·uᴴu. Subclass it and write `shrinkage`.

    Shape:
        `energy` (‖u‖²), g and g′ are real (..., N); `noise_variance` (τ²) is (..., 1).

    Example:
        >>> class Garrote(RadialDenoiser):
        ...     def shrinkage(self, energy, noise_variance, prior):
        ...         cut = (prior.antennas - prior.log_odds) * noise_variance
        ...         return 1 - cut / torch.maximum(energy, cut)
    """

    def shrinkage(self, energy: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        """g."""
        raise NotImplementedError(f"{type(self).__name__} must implement shrinkage")

    def shrinkage_and_slope(
        self, energy: Tensor, noise_variance: Tensor, prior: Prior
    ) -> tuple[Tensor, Tensor]:
        """g and g′ = dg/d‖u‖². Autograd gives the slope; override this where a closed form exists."""
        with outside_inference_mode():
            shrinkage, pull_back = differentiate(self.shrinkage, energy, noise_variance, prior)
            return shrinkage, pull_back(torch.ones_like(shrinkage))[0]

    def radial_evidence(self, energy: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        """`evidence` as a function of the energy. Implement it where `has_likelihood` is set."""
        raise NotImplementedError(
            f"{type(self).__name__} sets has_likelihood, so it must implement radial_evidence"
        )

    def forward(self, pseudo_data: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        return self.shrinkage(_energy(pseudo_data), noise_variance, prior).unsqueeze(-1) * pseudo_data

    def evidence(self, pseudo_data: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        return self.radial_evidence(_energy(pseudo_data), noise_variance, prior)

    def _linearize(
        self, planes: Tensor, noise_variance: Tensor, prior: Prior, matrix: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        antennas, devices = planes.shape[-2:]
        energy = row_energy(planes)
        shrinkage, slope = self.shrinkage_and_slope(energy, noise_variance, prior)
        divergence = torch.addcmul(shrinkage, slope, energy, value=1 / antennas).mean(-1, keepdim=True)
        jacobian = None
        if matrix:
            weighted = planes * slope
            identity = torch.eye(antennas, dtype=planes.dtype, device=planes.device)
            real = (weighted @ planes.mT).sum(0) / devices + shrinkage.mean(-1, keepdim=True) * identity
            cross = weighted[1] @ planes[0].mT / devices
            jacobian = torch.stack([real, cross - cross.mT])
        return planes * shrinkage, divergence, jacobian

    def _evidence(self, planes: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        return self.radial_evidence(row_energy(planes), noise_variance, prior)


def _energy(pseudo_data: Tensor) -> Tensor:
    return (pseudo_data.real.square() + pseudo_data.imag.square()).sum(-1)
