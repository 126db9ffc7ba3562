"""Another attempt at the blocks that did not converge."""

from dataclasses import replace

import torch

from ._blocks import Blocks
from ._detection import has_diverged
from ._inputs import can_read
from ._planes import choose, put, take
from ._unfold import unfold
from .denoisers import Prior
from .layers import AMPLayer, Iterate

_LAYERS = 30
# A posterior mean that is told of less noise commits to its doubtful devices, which can end a stall.
_BOLDNESS = 0.85


def rescue(layer: AMPLayer, blocks: Blocks, last: Iterate, prior: Prior, tolerance: float | None) -> Iterate:
    """Repeat `layer` on the flagged blocks, boldly and then plainly. Keep the outcomes that are better."""
    flagged = ~blocks.converged(last, blocks.log_odds(last, prior), tolerance) & ~has_diverged(
        last, blocks.start
    )
    index = (
        flagged.flatten().nonzero()[:, 0]
        if can_read(flagged)
        else torch.arange(len(flagged), device=flagged.device)
    )
    if not len(index):
        return last
    iterate, own_prior = take(last, index), take(prior, index)
    boldness = _BOLDNESS if layer.denoiser.has_likelihood else 1.0
    for _ in range(_LAYERS):
        iterate = layer(
            replace(iterate, noise_variance=boldness * iterate.noise_variance), own_prior, blocks.products
        )
    tried = put(last, index, unfold([layer] * _LAYERS, iterate, own_prior, blocks.products, tolerance))
    better = blocks.converged(tried, blocks.log_odds(tried, prior), tolerance) | (
        tried.noise_variance < last.noise_variance
    )
    return choose(flagged & better, tried, last)
