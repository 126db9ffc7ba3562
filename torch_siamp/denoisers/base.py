"""What every denoiser is given, and what the layer asks of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._planes import map_tensors, to_complex, to_planes


@dataclass(frozen=True)
class Prior:
    """What is known of each device before this block is looked at. Tensors broadcast to (..., N).

    Attributes:
        log_odds: log(p / (1 − p)), with p the prior probability of activity. Side information enters here.
        antennas: M.
        path_gain: γ, in the units of the pseudo-data's energy. None if the caller gave none.
        history: P(active in the neighbouring block) − λ: positive for a device that was active, negative
            for one that was not, and 0 (or None) without side information.
        threshold: the minimax θ/τ at p. The network supplies it to denoisers without a likelihood.
    """

    log_odds: Tensor
    antennas: int
    path_gain: Tensor | None = None
    history: Tensor | None = None
    threshold: Tensor | None = None


class Denoiser(nn.Module):
    """η of equation (6). Subclass it and write `forward`; autograd supplies the Onsager term.

    Each device's estimate may depend on its own row of the pseudo-data only. The network rescales every
    block, so use ratios such as ‖u‖²/τ² and γ/τ², never absolute levels. If the estimate is the pseudo-data
    times a function of its energy, `RadialDenoiser` is simpler and faster.

    Attributes:
        needs_path_gain: the network refuses to run without gains.
        has_likelihood: `evidence` is implemented. Side information is then soft, `score` is the posterior
            log-odds, and filtering and smoothing are available.
        learnable: optional parameters, by name and size. Each is None until `SIAMP(trainable=...)` names
            it, and then starts at zero.

    Shape:
        `pseudo_data` and the estimate are complex (..., N, M); `noise_variance` (τ²) is (..., 1).
    """

    needs_path_gain: bool = False
    has_likelihood: bool = False
    learnable: ClassVar[dict[str, int]] = {}

    def __init__(self) -> None:
        super().__init__()
        for name in self.learnable:
            self.register_parameter(name, None)

    def forward(self, pseudo_data: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must implement forward")

    def evidence(self, pseudo_data: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        """log p(u | active) − log p(u | inactive), (..., N)."""
        raise NotImplementedError(f"{type(self).__name__} sets has_likelihood, so it must implement evidence")

    def jacobian(self, pseudo_data: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        """The Wirtinger derivative ∂η_b/∂u_a at [..., a, b], averaged over devices: complex (..., M, M).

        Autograd needs 2M backward passes; override this where a closed form exists.
        """

        def on_planes(planes: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
            return to_planes(self(to_complex(planes), noise_variance, prior))

        antennas = pseudo_data.shape[-1]
        with outside_inference_mode():
            estimate, pull_back = differentiate(on_planes, to_planes(pseudo_data), noise_variance, prior)
            columns = []
            for antenna in range(antennas):
                slopes = []
                for plane in range(2):
                    unit = torch.zeros_like(estimate)
                    unit[plane, ..., antenna, :] = 1
                    slopes.append(pull_back(unit)[0].mean(-1))
                real, imag = slopes
                columns.append(torch.complex(real[0] + imag[1], imag[0] - real[1]) / 2)
        return torch.stack(columns, dim=-1)

    # The layer's side of the interface, in the layout of `_planes`.

    def _linearize(
        self, planes: Tensor, noise_variance: Tensor, prior: Prior, matrix: bool
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The estimate, the mean Jacobian's trace over M (B, 1, 1) and, if asked, itself (2, B, M, M)."""
        pseudo_data = to_complex(planes).unsqueeze(1)
        estimate = self(pseudo_data, noise_variance, prior)
        if (
            not isinstance(estimate, Tensor)
            or estimate.shape != pseudo_data.shape
            or not estimate.is_complex()
        ):
            raise ValueError(f"{type(self).__name__}.forward must return a complex tensor like pseudo_data")
        jacobian = to_planes(self.jacobian(pseudo_data, noise_variance, prior).squeeze(1))
        divergence = jacobian[0].diagonal(dim1=-2, dim2=-1).mean(-1).view(-1, 1, 1)
        return to_planes(estimate.squeeze(1)), divergence, jacobian if matrix else None

    def _evidence(self, planes: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        return self.evidence(to_complex(planes).unsqueeze(1), noise_variance, prior)


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Inference mode turns autograd's derivatives into zeros; step down to `no_grad`, which does not."""
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            yield
    else:
        yield


def differentiate(
    function: Callable[[Tensor, Tensor, Prior], Tensor], point: Tensor, noise_variance: Tensor, prior: Prior
) -> tuple[Tensor, Callable[[Tensor], Any]]:
    """The value at `point` and its pull-back. Call outside inference mode; the inputs may come from it."""
    if not torch.compiler.is_compiling() and (point.is_inference() or noise_variance.is_inference()):
        point, noise_variance, prior = point.clone(), noise_variance.clone(), map_tensors(torch.clone, prior)
    try:
        value, pull_back, *_ = torch.func.vjp(lambda x: function(x, noise_variance, prior), point)
        return value, pull_back
    except RuntimeError as error:
        if "saved tensor hooks" not in str(error):
            raise
    # `torch.func` compiles, but refuses to run under activation checkpointing; plain autograd does run.
    own = point.clone().requires_grad_()
    value = function(own, noise_variance, prior)
    return value, lambda cotangent: torch.autograd.grad(value, own, cotangent, create_graph=True)
