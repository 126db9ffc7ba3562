"""The layer for pilots with orthogonal rows."""

import torch
from torch import Tensor

from ..denoisers.prior import Prior
from ..pilots.diagnosis import Diagnosis
from .amp import AMPLayer
from .base import scaled
from .block import ScaledBlock
from .iterate import Iterate, ScaledIterate

# The layer divides by 1 − ⟨η′⟩, so ⟨η′⟩ is kept below this.
STEEPEST = 0.95


class OAMPLayer(AMPLayer):
    """Orthogonal AMP (Ma and Ping), for pilots with orthogonal rows, whose matched filter is the LMMSE one.

    The correction moves from the residual into the estimate: with b = ⟨η′⟩,
    X ← (η(U) − b·U)/(1 − b);  R ← Y − S·X;  U ← X + Sᴴ·R. The arguments are those of `AMPLayer`.
    """

    takes_antenna_statistics = False
    has_matrix_form = False

    def forward(self, iterate: Iterate, prior: Prior) -> Iterate:
        iterate = self.begin(iterate)
        block, last = iterate.block, iterate.planes

        eta = self.shrink(iterate, prior)
        slope = scaled(eta.mean_slope(), self.onsager_scale).clamp(max=STEEPEST)
        message = (eta.estimate - slope * last.pseudo_data) / (1 - slope)
        message = self.damper.before_residual(message, last, self.damping)
        residual = block.received - block.products.project(message)

        now = self.damper.after_residual(iterate, eta, message, residual, self.damping)
        slope = eta.mean_slope().clamp(0, STEEPEST)
        error = last.noise_variance * slope / (1 - slope)
        now = now._replace(channels=eta.estimate, extra=last.extra)
        return iterate.with_planes(self.linear_step(block, now, error))

    def linear_step(self, block: ScaledBlock, now: ScaledIterate, error: Tensor) -> ScaledIterate:
        """U and τ². `error` is the message's variance v, were the denoiser the posterior mean."""
        now = self.match(block, now)
        # mean|R|² = τ² + v. Whatever the denoiser, v is at most L/N of the sum.
        most = min(block.length / block.devices, STEEPEST) * now.noise_variance
        return now._replace(noise_variance=now.noise_variance - torch.minimum(error, most), extra=None)

    def check(self, pilots: Diagnosis) -> None:
        if not pilots.orthogonal:
            raise ValueError(
                'iteration="oamp" needs pilots with orthogonal rows (Zadoff-Chu, DFT); use "amp" or "vamp"'
            )
        if pilots.uneven:
            super().check(pilots)

    @classmethod
    def suits(cls, pilots: Diagnosis) -> bool:
        return pilots.orthogonal and not pilots.uneven
