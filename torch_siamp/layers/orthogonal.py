"""The layer for pilots with orthogonal rows."""

import torch

from ..denoisers.prior import Prior
from ..pilots.diagnosis import Diagnosis
from .amp import AMPLayer
from .base import scaled
from .iterate import Iterate

# The layer divides by 1 − ⟨η′⟩, so ⟨η′⟩ is kept below this.
_STEEPEST = 0.95


class OAMPLayer(AMPLayer):
    """Orthogonal AMP, for pilots with orthogonal rows, where the matched filter is already the LMMSE filter.

    The correction moves from the residual into the estimate: with b = ⟨η′⟩,
    X ← (η(U) − b·U)/(1 − b);  R ← Y − S·X;  U ← X + Sᴴ·R. The arguments are those of `AMPLayer`.
    """

    has_matrix_form = False

    def forward(self, iterate: Iterate, prior: Prior) -> Iterate:
        block, last = iterate.block, iterate.planes

        eta, divergence = self.estimate(iterate, prior)
        slope = scaled(divergence, self.onsager_scale).clamp(max=_STEEPEST)
        message = torch.addcmul(eta.estimate, last.pseudo_data, slope, value=-1) / (1 - slope)
        message = self.damper.before_residual(message, last, self.damping)
        residual = block.received - block.products.project(message)

        now = last.moved(residual, message=message, divergence=divergence, fitted=eta.fitted)
        now = self.match(block, self.damper.after_residual(block, now, last, self.damping))
        # mean|R|² = τ² + v, where v, the message's error, is the last τ² times b/(1 − b) for a posterior
        # mean. Whatever the denoiser, v is at most L/N of the sum.
        power, slope = now.noise_variance, divergence.clamp(0, _STEEPEST)
        most = min(residual.shape[-1] / message.shape[-1], _STEEPEST) * power
        variance = power - torch.minimum(last.noise_variance * slope / (1 - slope), most)
        return iterate.with_planes(now._replace(channels=eta.estimate, noise_variance=variance))

    def check(self, pilots: Diagnosis) -> None:
        if not pilots.orthogonal:
            raise ValueError(
                'iteration="oamp" needs pilots with orthogonal rows (Zadoff-Chu, DFT); use "amp"'
            )

    @classmethod
    def suits(cls, pilots: Diagnosis) -> bool:
        return pilots.orthogonal
