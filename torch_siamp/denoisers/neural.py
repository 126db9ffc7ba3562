"""An analytic denoiser whose prior a small neural network corrects."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_count
from .base import Denoiser, Linearized
from .prior import Prior
from .radial import RadialDenoiser

# The corrections are bounded, so that no weights can overflow the prior.
_LIMIT = 10.0


class NeuralDenoiser(RadialDenoiser):
    """`base` at a prior that a network with one hidden layer corrects, device by device.

    The network sees ‖u‖²/τ², the prior log-odds, `Prior.history` and, if `base` needs it, γ/τ². It puts a
    factor on γ or on the threshold, and shifts the log-odds. Its output starts at zero, so the untrained
    denoiser equals `base`.

    Args:
        base: the analytic denoiser, such as `MMSEDenoiser()` or `SoftThresholdDenoiser()`.
        hidden: the width of the hidden layer.

    Example:
        >>> from torch_siamp import SoftThresholdDenoiser
        >>> prior = Prior(log_odds=torch.zeros(1), antennas=1, threshold=torch.ones(1))
        >>> NeuralDenoiser(SoftThresholdDenoiser())(torch.tensor([[4 + 0j]]), torch.ones(1), prior).detach()
        tensor([[3.+0.j]])
    """

    check_separable = False

    def __init__(self, base: RadialDenoiser, hidden: int = 8) -> None:
        super().__init__()
        if not isinstance(base, RadialDenoiser):
            raise ValueError(f"base must be a RadialDenoiser instance, such as MMSEDenoiser(), got {base!r}")
        check_count("hidden", hidden)
        self.base = base
        self.needs_path_gain = base.needs_path_gain
        self.has_likelihood = base.has_likelihood
        self.encode = nn.Linear(4 if base.needs_path_gain else 3, hidden)
        self.decode = nn.Linear(hidden, 2)
        nn.init.zeros_(self.decode.weight)
        nn.init.zeros_(self.decode.bias)

    def arguments(self) -> dict[str, Any]:
        return {"base": self.base, "hidden": self.encode.out_features}

    def shrinkage(self, energy: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        return self.base.shrinkage(energy, noise_variance, self._corrected(energy, noise_variance, prior))

    def radial_evidence(self, energy: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        corrected = self._corrected(energy, noise_variance, prior)
        return self.base.radial_evidence(energy, noise_variance, corrected) + (
            corrected.log_odds - prior.log_odds
        )

    def linearize(self, planes: Tensor, noise_variance: Tensor, prior: Prior, matrix: bool) -> Linearized:
        eta = super().linearize(planes, noise_variance, prior, matrix)
        if type(self.base).remember is Denoiser.remember:
            return eta
        # A base with a memory, such as the mixture, goes on learning from the signal as it would alone.
        return eta._replace(fitted=self.base.linearize(planes, noise_variance, prior, False).fitted)

    def remember(self, memory: Any, result: Any) -> Any:
        return self.base.remember(memory, result)

    def _corrected(self, energy: Tensor, noise_variance: Tensor, prior: Prior) -> Prior:
        history = torch.zeros_like(energy) if prior.history is None else prior.history
        features = [torch.log1p(energy / (prior.antennas * noise_variance)) - 1, prior.log_odds / 3, history]
        if self.needs_path_gain:
            if prior.path_gain is None:
                raise ValueError(f"NeuralDenoiser around {type(self.base).__name__} needs path_gain; pass it")
            features.append(torch.log1p(prior.path_gain / noise_variance) / 2 - 1)
        # Devices stay on the last axis: products with so few features are much faster that way round.
        inputs = torch.stack(torch.broadcast_tensors(*features))
        hidden = torch.addmm(self.encode.bias[:, None], self.encode.weight, inputs.flatten(1)).tanh()
        outputs = torch.addmm(self.decode.bias[:, None], self.decode.weight, hidden).clamp(-_LIMIT, _LIMIT)
        log_factor, shift = outputs.unflatten(1, inputs.shape[1:]).unbind()

        factor, path_gain, threshold = log_factor.exp(), prior.path_gain, prior.threshold
        if self.needs_path_gain and path_gain is not None:
            path_gain = path_gain * factor
        if not self.has_likelihood:
            threshold = prior.minimax_threshold() * factor
        return replace(prior, log_odds=prior.log_odds + shift, path_gain=path_gain, threshold=threshold)
