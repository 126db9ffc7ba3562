"""The likelihood of pseudo-data when log(true gain) = shift + power·log(given gain) ± spread.

Each device in each block counts alone, which holds whatever the traffic and the fading do in time. Its
energy follows a gamma law about its mean. An inverse-gamma factor stands for the spread, so that an active
device's energy has a beta-prime law.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

NEPER = math.log(10) / 10

# The density, over the logarithm of the energy, of values that neither law explains.
_STRAY = math.log(2e-5)
_SPREADS = (math.log(0.5 * NEPER), math.log(30 * NEPER))
_RATES = (-9.0, 4.0)  # as log-odds


class Observed(NamedTuple):
    """One entry for each device in each block, in double precision on the CPU."""

    energy: Tensor  # of an antenna, over the noise
    log_snr: Tensor  # of a device with the geometric mean of the given gains
    log_gain: Tensor  # the given one, over that mean
    shape: Tensor  # of the noise's gamma law


class Fit(NamedTuple):
    shift: float
    power: float
    spread: float
    rate: float
    log_likelihood: float


def fit_gains(seen: Observed, rate: float, power: float | None = None, shift: float | None = None) -> Fit:
    """The most likely values, with `power` and `shift` held if they are given."""
    width = max(float(seen.log_gain.std(correction=0)), 1e-3)  # It puts all four on one scale.
    first_shift, first_power = _from_the_strongest(seen, rate, power)
    start = [first_shift if shift is None else shift, first_power * width, math.log(3 * NEPER)]
    start.append(math.log(rate / (1 - rate)))
    held = [
        (None, None) if fixed is None else (at, at)
        for fixed, at in zip((shift, power), start[:2], strict=True)
    ]
    scaled, count = seen.shape * seen.energy, math.sqrt(len(seen.energy))
    common = seen.shape * scaled.log() - seen.shape.lgamma()

    def loss(values: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        point = torch.tensor(values, device="cpu", requires_grad=True)
        log_snr = seen.log_snr + point[0] + point[1] / width * seen.log_gain
        # Only the signal's share of the energy is spread.
        tail = _tail(point[2].exp() * log_snr.sigmoid().clamp(min=0.05))
        log_mean = softplus(log_snr) + tail.digamma()
        active = (tail + seen.shape).lgamma() - tail.lgamma() - seen.shape * log_mean
        active = active - (tail + seen.shape) * (scaled * log_mean.neg().exp()).log1p()
        either = torch.logaddexp(logsigmoid(point[3]) + active, logsigmoid(-point[3]) - scaled) + common
        total = -softplus(either - _STRAY).sum() / count
        return float(total.detach()), torch.autograd.grad(total, point)[0].numpy()

    with torch.inference_mode(False), torch.enable_grad():
        seen = Observed(*(column.clone() for column in seen))
        scaled, common = scaled.clone(), common.clone()
        bounds, options = [*held, _SPREADS, _RATES], {"maxfun": 60, "ftol": 0.02 / len(scaled) / 8}
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    shift, tilt, log_spread, odds = map(float, found.x)
    spread = _tail(torch.tensor(math.exp(log_spread), device="cpu")).polygamma(1).sqrt()
    return Fit(shift, tilt / width, float(spread), 1 / (1 + math.exp(-odds)), -float(found.fun) * count)


def _tail(spread: Tensor) -> Tensor:
    """The shape of the inverse-gamma law whose logarithm has about this deviation."""
    return (1 / spread + 0.7) / spread


def _from_the_strongest(seen: Observed, rate: float, power: float | None) -> tuple[float, float]:
    """A first shift and power, from a line through the entries that are surely active."""
    clear = int((seen.energy > 1 + 12 / seen.shape.sqrt()).sum())
    top = seen.energy.topk(max(clear, math.ceil(len(seen.energy) * min(rate / 4, 0.01)))).indices
    needed, given = seen.energy[top].log() - seen.log_snr[top], seen.log_gain[top]
    if power is None:
        centred = given - given.mean()
        power = float((centred * needed).sum() / centred.square().sum().clamp(min=1e-6))
    return float((needed - power * given).median()), power
