"""The loop over layers, for a batch of blocks."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ._inputs import can_read
from ._planes import map_tensors, take
from .denoisers import Prior
from .layers import AMPLayer, Iterate
from .pilots.base import Products


def unfold(
    layers: Sequence[AMPLayer],
    iterate: Iterate,
    prior: Prior | Callable[[Iterate], Prior],
    products: Products,
    tolerance: float | None = None,
    checkpointing: bool = False,
    record: list[Iterate] | None = None,
) -> Iterate:
    """Run `layers` from `iterate`, and append each layer's output to `record`.

    A callable `prior` ties the blocks together, so they stop together. Otherwise each block leaves the
    batch once it is within `tolerance`, the only thing here that reads a value on the host.
    """

    def advance(layer: AMPLayer, iterate: Iterate, prior: Prior | Callable[[Iterate], Prior]) -> Iterate:
        return layer(iterate, prior(iterate) if callable(prior) else prior, products)

    stopping = tolerance is not None and can_read(iterate.residual)
    live = torch.arange(iterate.residual.shape[1], device=iterate.residual.device)
    stopped: list[tuple[Tensor, Iterate]] = []
    for count, layer in enumerate(layers, 1):
        if checkpointing and torch.is_grad_enabled():
            iterate = checkpoint(advance, layer, iterate, prior, use_reentrant=False)
        else:
            iterate = advance(layer, iterate, prior)
        if record is not None:
            record.append(_rejoin([*stopped, (live, iterate)]))
        if not stopping or tolerance is None:
            continue
        done = iterate.change().flatten() < tolerance
        if done.all():
            if record is not None:
                record.extend(record[-1:] * (len(layers) - count))
            break
        if isinstance(prior, Prior) and done.any():
            leaving, staying = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
            stopped.append((live[leaving], take(iterate, leaving)))
            live, iterate, prior = live[staying], take(iterate, staying), take(prior, staying)
    return _rejoin([*stopped, (live, iterate)])


def _rejoin(parts: list[tuple[Tensor, Iterate]]) -> Iterate:
    if len(parts) == 1:
        return parts[0][1]
    order = torch.cat([index for index, _ in parts]).argsort()
    return take(map_tensors(lambda *tensors: torch.cat(tensors, -3), *(part for _, part in parts)), order)
