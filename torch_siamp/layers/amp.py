"""The paper's iteration."""

import warnings
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import check_choice
from ..denoisers.base import Denoiser, Linearized
from ..denoisers.prior import Prior
from ..pilots.diagnosis import Diagnosis
from ..planes import from_planes, mean_power, to_planes
from .base import Layer, scaled
from .damping import Damping
from .iterate import Block, Iterate, Planes
from .overload import allow_for_overload


class AMPLayer(Layer):
    """X ← η(U);  R ← Y − S·X + (N/L)·R·⟨η′⟩;  U ← X + Sᴴ·R: equations (6) and (7).

    Args:
        denoiser: η.
        damping: "adaptive" damps each block as much as its residual oscillates. A number d is the authors'
            scheme, X ← (1 − d)·η(U) + d·X from the second layer on.
        onsager: "scalar" (the mean Jacobian's trace over M) or "matrix". By default "scalar" with adaptive
            damping, and "matrix", as the authors have it, with a number.

    Learnable: the logarithms of factors on the denoiser's τ² (`noise_scale`), on its output (`output_scale`),
    on the Onsager term (`onsager_scale`) and on Sᴴ·R (`step`); and an offset to the `damping`.
    """

    learnable: ClassVar[dict[str, Any]] = dict.fromkeys(
        ("noise_scale", "output_scale", "onsager_scale", "damping", "step"), ()
    )
    idle_at_first = ("damping",)
    has_matrix_form: ClassVar[bool] = True
    noise_scale: Tensor | None
    output_scale: Tensor | None
    onsager_scale: Tensor | None
    damping: Tensor | None
    step: Tensor | None

    def __init__(
        self, denoiser: Denoiser, damping: float | str = "adaptive", onsager: str | None = None
    ) -> None:
        super().__init__(denoiser)
        self.damper = Damping.of(damping)
        self.onsager = onsager or (
            "matrix" if self.damper.fixed is not None and self.has_matrix_form else "scalar"
        )
        check_choice("onsager", self.onsager, ("scalar", "matrix"))
        if self.onsager == "matrix" and not self.has_matrix_form:
            raise ValueError(f"{type(self).__name__} has a scalar correction only; leave onsager unset")

    def forward(self, iterate: Iterate, prior: Prior) -> Iterate:
        iterate = self.begin(iterate)
        block, damper, offset = iterate.block, self.damper, self.damping

        eta, divergence, last = self.estimate(iterate, prior)  # X = η(U): equation (6)
        channels = damper.before_residual(eta.estimate, last, offset)
        residual = self.add_onsager(block, last, eta, divergence) - block.products.project(channels)  # (7)

        now = damper.after_residual(
            block, last, channels, residual, offset, divergence=divergence, fitted=eta.fitted
        )
        return iterate.with_planes(self.match(block, now))

    def estimate(self, iterate: Iterate, prior: Prior) -> tuple[Linearized, Tensor, Planes]:
        """η(U) with the learned factors; N·⟨η′⟩; and the last values, damped more in overload."""
        noise = scaled(iterate.planes.device_noise(), self.noise_scale)
        eta = self.linearize(iterate, prior, noise, self.onsager == "matrix")
        eta, last = allow_for_overload(eta, iterate, prior, self.denoiser, self.damper)
        if (log_scale := self.output_scale) is not None:
            jacobian = None if eta.jacobian is None else scaled(eta.jacobian, log_scale)
            eta = Linearized(scaled(eta.estimate, log_scale), eta.slopes, jacobian, eta.fitted)
        return eta, scaled(eta.divergence(), log_scale), last

    def add_onsager(self, block: Block, last: Planes, eta: Linearized, divergence: Tensor) -> Tensor:
        """Y + (N/L)·R·⟨η′⟩."""
        if eta.jacobian is None:
            divergence = scaled(divergence, self.onsager_scale)
            return torch.addcmul(block.received, last.residual, divergence, value=1 / last.residual.shape[-1])
        ratio = last.channels.shape[-1] / last.residual.shape[-1]
        jacobian = scaled(eta.jacobian, self.onsager_scale)
        return block.received + ratio * to_planes(from_planes(last.residual) @ jacobian)

    def match(self, block: Block, now: Planes) -> Planes:
        """U = X + Sᴴ·R, and τ² = mean |R|²."""
        residual = scaled(now.residual, self.step)
        pseudo_data, variance = block.products.match(residual, now.message), mean_power(residual, block.floor)
        return now._replace(
            channels=now.message, pseudo_data=pseudo_data, noise_variance=variance, noise_profile=None
        )

    def check(self, pilots: Diagnosis) -> None:
        if problem := pilots.problem or (pilots.coupling and 'are coupled; use iteration="coupled"'):
            warnings.warn(f"AMP may not converge: the pilots {problem}", stacklevel=4)

    def extra_repr(self) -> str:
        damping = "adaptive" if self.damper.fixed is None else self.damper.fixed
        return f"damping={damping}, onsager={self.onsager}"
