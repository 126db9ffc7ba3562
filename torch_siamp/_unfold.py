"""The loop over layers, for a batch of blocks."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ._inputs import can_read
from ._planes import choose, map_tensors, take
from .denoisers import Prior
from .layers import AMPLayer, Iterate
from .pilots.base import Products

PriorSource = Prior | Callable[[Iterate], Prior]
"""A fixed prior, or one that ties the blocks together and changes with every layer."""


def prior_at(source: PriorSource, iterate: Iterate) -> Prior:
    return source if isinstance(source, Prior) else source(iterate)


def unfold(
    layers: Sequence[AMPLayer],
    iterate: Iterate,
    prior: PriorSource,
    products: Products,
    tolerance: float | None = None,
    checkpointing: bool = False,
    record: list[Iterate] | None = None,
) -> Iterate:
    """Run `layers` from `iterate`, and append each layer's output to `record`.

    A block within `tolerance` leaves the batch, which takes the only read on the host here. Where values
    cannot be read, it stays in the batch but no longer changes. Tied blocks stop only all together.
    """

    def advance(layer: AMPLayer, iterate: Iterate, prior: PriorSource) -> Iterate:
        return layer(iterate, prior_at(prior, iterate), products)

    live = torch.arange(iterate.residual.shape[1], device=iterate.residual.device)
    stopped: list[tuple[Tensor, Iterate]] = []
    held = None
    for count, layer in enumerate(layers, 1):
        if checkpointing and torch.is_grad_enabled():
            following = checkpoint(advance, layer, iterate, prior, use_reentrant=False)
        else:
            following = advance(layer, iterate, prior)
        iterate = following if held is None else choose(held, iterate, following)
        if record is not None:
            record.append(_rejoin([*stopped, (live, iterate)]))
        if tolerance is None:
            continue
        done = iterate.change() < tolerance
        if not can_read(done):
            held = done if isinstance(prior, Prior) else done.all()
        elif done.all():
            if record is not None:
                record.extend(record[-1:] * (len(layers) - count))
            break
        elif isinstance(prior, Prior) and done.any():
            leaving, staying = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
            stopped.append((live[leaving], take(iterate, leaving)))
            live, iterate, prior = live[staying], take(iterate, staying), take(prior, staying)
    return _rejoin([*stopped, (live, iterate)])


def _rejoin(parts: list[tuple[Tensor, Iterate]]) -> Iterate:
    if len(parts) == 1:
        return parts[0][1]
    order = torch.cat([index for index, _ in parts]).argsort()
    return take(map_tensors(lambda *tensors: torch.cat(tensors, -3), *(part for _, part in parts)), order)
