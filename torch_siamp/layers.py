"""One AMP iteration as a layer. Tensors are in the layout of `_planes`."""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ._planes import inner, mean_power
from .denoisers import Denoiser, Prior
from .pilots.base import Products

__all__ = ["AMPLayer", "OAMPLayer"]

LAYER_PARAMETERS = ("noise_scale", "output_scale", "onsager_scale", "damping", "step")

# Adaptive damping: its range, and how far one layer may move it.
_LEAST_DAMPING, _MOST_DAMPING, _DAMPING_RATE = 0.03, 0.8, 0.2
# Orthogonal AMP divides by 1 − ⟨η′⟩, so ⟨η′⟩ is kept below this.
_STEEPEST = 0.95


@dataclass(frozen=True)
class Iterate:
    """What one layer hands to the next."""

    received: Tensor  # Y
    channels: Tensor  # the estimate of X
    message: Tensor  # what the residual was formed from: `channels`, except in orthogonal AMP
    residual: Tensor  # R
    pseudo_data: Tensor  # U
    noise_variance: Tensor  # τ²
    divergence: Tensor  # ⟨η′⟩
    damping: Tensor
    floor: Tensor  # the rounding noise of a block whose peak is 1; it keeps every quotient finite
    move: Tensor | None = None  # the residual's last change before damping; None before the first layer
    move_size: Tensor | None = None  # its norm

    @classmethod
    def start(cls, received: Tensor, products: Products, devices: int) -> "Iterate":
        """X = 0 and R = Y."""
        zeros = received.new_zeros(*received.shape[:-1], devices)
        nothing = received.new_zeros(received.shape[1], 1, 1)
        floor = nothing + torch.finfo(received.dtype).eps ** 2
        variance = mean_power(received, floor)
        pseudo_data = products.match(received, zeros)
        return cls(
            received, zeros, zeros, received, pseudo_data, variance, nothing, nothing + _LEAST_DAMPING, floor
        )

    def change(self) -> Tensor:
        """The residual's last change over τ. Changes at the level of rounding count as none."""
        assert self.move_size is not None
        entries = self.residual.shape[2] * self.residual.shape[3]
        return self.move_size / (entries * (self.noise_variance + 1e6 * self.floor)).sqrt()


class AMPLayer(nn.Module):
    """X ← η(U);  R ← Y − S·X + (N/L)·R·⟨η′⟩;  U ← X + Sᴴ·R: equations (6) and (7).

    `SIAMP` builds its layers and documents the arguments. Each parameter is None unless it is in `learn`,
    and leaves the algorithm unchanged at zero. Scales are stored as logarithms, and `damping` as an offset
    to artanh(d), so scales stay positive and d stays in (−1, 1), where d < 0 over-relaxes.
    """

    noise_scale: Tensor | None
    output_scale: Tensor | None
    onsager_scale: Tensor | None
    damping: Tensor | None
    step: Tensor | None

    def __init__(
        self, denoiser: Denoiser, fixed_damping: float | None, matrix: bool, learn: Collection[str] = ()
    ) -> None:
        super().__init__()
        self.denoiser = denoiser
        self.fixed_damping = fixed_damping
        self.matrix = matrix
        for name in LAYER_PARAMETERS:
            self.register_parameter(name, nn.Parameter(torch.zeros(())) if name in learn else None)

    def forward(self, last: Iterate, prior: Prior, products: Products) -> Iterate:
        estimate, divergence, detail = self._denoise(
            last, scaled(last.noise_variance, self.noise_scale), prior
        )
        estimate, divergence = scaled(estimate, self.output_scale), scaled(divergence, self.output_scale)
        message, target = self._correct(last, estimate, divergence, detail)

        damping = last.damping
        if self.fixed_damping is not None and last.move is not None:
            weight = self._learned(torch.full_like(damping, self.fixed_damping))
            message = _damped(message, last.message, weight)
        residual = target - products.project(message)
        move = residual - last.residual
        move_size = (inner(move, move) + last.floor).sqrt_()
        if self.fixed_damping is None and last.move is not None and last.move_size is not None:
            # A residual that turns back on itself is oscillating: damp it more. Otherwise, damp less.
            cosine = inner(move, last.move) / (move_size * last.move_size)
            damping = torch.sub(damping, cosine, alpha=_DAMPING_RATE).clamp(_LEAST_DAMPING, _MOST_DAMPING)
            weight = self._learned(damping)
            message = _damped(message, last.message, weight)
            residual = _damped(residual, last.residual, weight)

        stepped = scaled(residual, self.step)
        pseudo_data = products.match(stepped, message)
        channels, noise_variance = self._read_out(last, estimate, message, divergence, stepped)
        return Iterate(
            last.received,
            channels,
            message,
            residual,
            pseudo_data,
            noise_variance,
            divergence,
            damping,
            last.floor,
            move,
            move_size,
        )

    def _adapt(self, products: Products) -> Products:
        """The products that `forward` must be given, from the pilots' own."""
        return products

    def _device_noise(self, iterate: Iterate) -> Tensor:
        """The variance of the noise in each device's pseudo-data. It broadcasts to (B, 1, N)."""
        return iterate.noise_variance

    def _evidence(self, iterate: Iterate, prior: Prior) -> Tensor:
        return self.denoiser._evidence(iterate.pseudo_data, iterate.noise_variance, prior)

    def _denoise(
        self, last: Iterate, noise_variance: Tensor, prior: Prior
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """η(U), ⟨η′⟩, and any detail of the derivative that `_correct` needs: here the mean Jacobian."""
        return self.denoiser._linearize(last.pseudo_data, noise_variance, prior, self.matrix)

    def _correct(
        self, last: Iterate, estimate: Tensor, divergence: Tensor, detail: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """The X and the Y of R = Y − S·X, with the Onsager correction in one of them."""
        ratio = estimate.shape[-1] / last.residual.shape[-1]
        if detail is None:
            memory = scaled(divergence, self.onsager_scale)
            return estimate, torch.addcmul(last.received, last.residual, memory, value=ratio)
        real, imag = scaled(scaled(detail, self.output_scale), self.onsager_scale).unbind()
        by_real, by_imag = real @ last.residual, imag @ last.residual
        return estimate, last.received + ratio * (by_real + torch.stack([-by_imag[1], by_imag[0]]))

    def _read_out(
        self, last: Iterate, estimate: Tensor, message: Tensor, divergence: Tensor, residual: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The channel estimate and τ²."""
        return message, mean_power(residual, last.floor)

    def _learned(self, damping: Tensor) -> Tensor:
        if self.damping is None:
            return damping
        offset = self.damping.tanh()
        return (damping + offset) / (1 + damping * offset)

    def extra_repr(self) -> str:
        damping = "adaptive" if self.fixed_damping is None else self.fixed_damping
        return f"damping={damping}, onsager={'matrix' if self.matrix else 'scalar'}"


class OAMPLayer(AMPLayer):
    """Orthogonal AMP, for pilots with orthogonal rows, where the matched filter is already the LMMSE filter.

    The correction moves from the residual into the estimate: with b = ⟨η′⟩,
    X ← (η(U) − b·U)/(1 − b);  R ← Y − S·X;  U ← X + Sᴴ·R.
    """

    def _correct(
        self, last: Iterate, estimate: Tensor, divergence: Tensor, detail: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        slope = scaled(divergence, self.onsager_scale).clamp(max=_STEEPEST)
        return torch.addcmul(estimate, last.pseudo_data, slope, value=-1) / (1 - slope), last.received

    def _read_out(
        self, last: Iterate, estimate: Tensor, message: Tensor, divergence: Tensor, residual: Tensor
    ) -> tuple[Tensor, Tensor]:
        # mean|R|² = τ² + v, where v, the message's error, is the last τ² times b/(1 − b) for a posterior
        # mean. Whatever the denoiser, v is at most L/N of the sum.
        power, slope = mean_power(residual, last.floor), divergence.clamp(0, _STEEPEST)
        most = min(residual.shape[-1] / message.shape[-1], _STEEPEST) * power
        return estimate, power - torch.minimum(last.noise_variance * slope / (1 - slope), most)


def _damped(new: Tensor, old: Tensor, weight: Tensor) -> Tensor:
    """(1 − weight)·new + weight·old. It overwrites `new` unless autograd needs it, which spares the cache."""
    return new.lerp(old, weight) if new.requires_grad or weight.requires_grad else new.lerp_(old, weight)


def scaled(value: Tensor, log_scale: Tensor | None) -> Tensor:
    return value if log_scale is None else value * log_scale.exp()
