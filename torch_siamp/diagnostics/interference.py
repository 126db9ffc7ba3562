"""A DC offset and narrowband tones: finding them, and projecting them out of the signal and the pilots."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from .._checks import check_probability
from .._inputs import as_field
from .._random import make_generator
from ..pilots import DensePilots
from .probe import checked_inputs, run_blind

# The search reads this many blocks, tries this many frequencies in each DFT bin, and stops at so many tones.
_BLOCKS, _OVERSAMPLING, _MOST = 8, 8, 8
# The chance that the residual of a sound recording passes for a tone, by the bound in `_chance`.
_FALSE_ALARM = 1e-3
# A tone with less energy than so many symbols of the residual is left alone, as removing it costs one.
_LEAST_PEAK = 4.0
# An overloaded receiver can absorb a tone with this share of the signal, so it is sought in the signal too.
_STRONG = 0.2
# A tone that turns by less than so many cycles along the pilot is taken for a DC offset.
_STILL = 0.02
# Single precision cannot see a residual below this share of a block's peak.
_ROUNDING = 1e-6
# The pilots whose spectra are in memory together.
_AT_ONCE = 128


@dataclass(frozen=True)
class Interference:
    """What `find_interference` found.

    Attributes:
        frequencies: in cycles per pilot symbol, from −0.5 to 0.5. A DC offset is 0. Empty if there are none.
        field: "real" if each tone is a real sinusoid, which costs two symbols.
    """

    frequencies: tuple[float, ...] = ()
    field: str = "complex"

    def remove(self, matrices: Any) -> Tensor:
        """Pilots (L, N) or blocks (..., L, M) with one row fewer for each tone. Apply it to both."""
        return self._apply(matrices, lambda kept: kept.mH)

    def subtract(self, received: Any) -> Tensor:
        """Blocks (..., L, M) with all their rows. The devices' part along the tones is lost with them."""
        return self._apply(received, lambda kept: kept @ kept.mH)

    def _apply(self, matrices: Any, operator: Callable[[Tensor], Tensor]) -> Tensor:
        matrices = as_field("the pilots or the signal", matrices, self.field)
        if not self.frequencies:
            return matrices
        kept = _complement(_waveforms(self.frequencies, matrices.shape[-2], self.field))
        return (operator(kept).to(matrices.device) @ matrices.to(kept.dtype)).to(matrices.dtype)

    def __str__(self) -> str:
        tones = [f"{frequency:.4f}" for frequency in self.frequencies if frequency]
        found = ["a DC offset"] * (0 in self.frequencies)
        if tones:
            found.append(f"{'tones' if tones[1:] else 'a tone'} at {', '.join(tones)} cycles per symbol")
        return " and ".join(found) or "no interference"


def find_interference(
    pilots: Any, received: Any, *, activity_rate: float = 0.1, field: str = "complex"
) -> Interference:
    """Find a DC offset and tones, which may have another amplitude and phase in each block and antenna.

    A peak in the spectrum of up to 8 blocks is a tone if it remains once a receiver has subtracted the
    devices. It is projected out, and the search is repeated, so that weaker tones appear.

    Args:
        pilots: S, (L, N), or a `Pilots` operator.
        received: Y, (J, L, M).
        activity_rate: λ, roughly.
        field: "real" for real pilots, channels and noise.

    Example:
        >>> from torch_siamp import Scenario
        >>> scenario = Scenario(devices=200, pilot_length=50, blocks=3)
        >>> pilots = scenario.make_pilots()
        >>> received = scenario.sample(pilots).received + 1e-5
        >>> found = find_interference(pilots, received)
        >>> print(found, tuple(found.remove(pilots).shape), tuple(found.remove(received).shape))
        a DC offset (49, 200) (1, 3, 49, 2)
    """
    check_probability("activity_rate", activity_rate)
    operator, received = checked_inputs(pilots, received, field, _BLOCKS)
    matrix, length = operator.matrix().detach(), operator.shape[0]
    received = (received / received.abs().amax((1, 2), keepdim=True)).to(matrix.dtype)

    # An array may hear more devices than there are symbols, which AMP cannot fit.
    iteration = "covariance" if received.shape[-1] >= max(8, length / 4) else "auto"

    def residual(waves: Tensor) -> Tensor:
        """(Y − S·X)/τ, for the X that is estimated without `waves`: a column for each block and antenna."""
        project = _complement(waves).mH.to(matrix)
        clean = DensePilots(project @ matrix, field=field)
        result = run_blind(clean, project @ received, activity_rate, iteration)
        left = received - matrix @ result.channels[:, 0]
        noise = result.noise_variance[..., None].maximum((project @ left).abs().square().mean((1, 2), True))
        return (left / (noise.sqrt() + _ROUNDING)).movedim(1, 0).flatten(1).to("cpu", waves.dtype)

    # Where a pilot resembles a tone, as DFT pilots may, only the share that it lacks tells the two apart.
    likeness = [_spectra(some / some.norm(dim=0)).amax(1) for some in matrix.split(_AT_ONCE, 1)]
    distinct = 1 - torch.stack(likeness).amax(0).cpu()
    controls = torch.randn(length, 2, generator=make_generator("cpu", "controls"), device="cpu")

    def with_peak(found: list[float], columns: Tensor) -> list[float] | None:
        """The tones `found` and the highest other peak of `columns`, if the residual confirms that one."""
        peak = _highest_peak(columns, _waveforms(found, length, field), distinct)
        trial = _refined([*found, peak], columns, field)
        # The devices would absorb an error in a frequency, unless its effect is projected out too.
        removed = _waveforms(trial, length, field, with_slopes=True)
        left = residual(torch.cat([removed, controls], 1))
        trial = _refined(trial, left, field)
        # In overload τ² is too low. The controls, which the receiver did not see either, show by how much.
        level = max(_added_energy(left, removed, torch.cat([removed, controls], 1)), 1.0)
        energy = _added_energy(left, *(_waveforms(tones, length, field) for tones in (trial[:-1], trial)))
        energy *= float(distinct[round(trial[-1] * len(distinct))])
        return trial if energy > level * _chance(left, removed) else None

    signal = received.movedim(1, 0).flatten(1).to("cpu", _waveforms([], length, field).dtype)
    found: list[float] = []
    while len(found) < min(_MOST, length // 6):
        known = _waveforms(found, length, field)
        rest = Interference(tuple(found), field).subtract(signal)
        strong = _spectra(rest).sum(1).max() > _STRONG * rest.norm() ** 2
        more = (with_peak(found, signal) if strong else None) or with_peak(found, residual(known))
        if more is None:
            break
        found = more
    return Interference(tuple(sorted(found)), field)


def _waveforms(frequencies: Any, length: int, field: str, with_slopes: bool = False) -> Tensor:
    """The tones as columns; and perhaps their derivatives with respect to the frequency."""
    symbols = torch.arange(length, dtype=torch.float64, device="cpu").unsqueeze(1) - (length - 1) / 2
    tones = torch.exp(2j * math.pi * symbols * symbols.new_tensor([each for each in frequencies if each]))
    tones = tones if field == "complex" else torch.cat([tones.real, tones.imag], 1)
    offset = [torch.ones_like(symbols)] * (0 in frequencies)
    return torch.cat([*offset, tones, *[symbols * tones] * with_slopes], 1)


def _complement(waves: Tensor) -> Tensor:
    """An orthonormal basis of what is orthogonal to the columns."""
    return torch.linalg.qr(waves, mode="complete").Q[:, waves.shape[1] :]


def _spectra(columns: Tensor) -> Tensor:
    """Each column's energy along a tone of unit norm, on a grid of frequencies."""
    return torch.fft.fft(columns, _OVERSAMPLING * len(columns), dim=0).abs().square() / len(columns)


def _highest_peak(columns: Tensor, known: Tensor, distinct: Tensor) -> float:
    """The frequency of the tone that explains most of what the `known` tones leave."""
    kept = _complement(known)
    room = _spectra(kept).sum(1)
    spectrum = _spectra(kept @ (kept.mH @ columns)).sum(1) / room.clamp(min=1e-3) * distinct
    return float(torch.fft.fftfreq(len(spectrum), device="cpu")[spectrum.argmax()])


def _added_energy(columns: Tensor, before: Tensor, after: Tensor) -> float:
    """The columns' mean energy along each direction that `after` adds to `before`."""
    old, new = (float((_complement(waves).mH @ columns).norm()) ** 2 for waves in (before, after))
    return (old - new) / (after.shape[1] - before.shape[1]) / columns.shape[1]


def _chance(columns: Tensor, removed: Tensor) -> float:
    """The multiple of its mean that the energy along a direction may reach without a tone.

    That energy is a weighted sum of exponentials. Where devices stand still, the columns are alike and a few
    weights dominate. This is Bernstein's bound on such a sum, for each of the DFT's bins.
    """
    weights = torch.linalg.svdvals(_complement(removed).mH @ columns).square()
    weights = weights / weights.sum().clamp(min=_ROUNDING)
    nats = math.log(len(columns) / _FALSE_ALARM) * (1 if columns.is_complex() else 2)
    return max(float(1 + math.sqrt(2 * nats) * weights.norm() + nats * weights[0]), _LEAST_PEAK)


def _refined(frequencies: list[float], columns: Tensor, field: str) -> list[float]:
    """The nearby frequencies that leave least of the columns. A DC offset stays at 0."""
    tones, length = np.array(frequencies), len(columns)
    free = tones != 0

    def left(values: Any) -> Any:
        tones[free] = values
        basis = torch.linalg.qr(_waveforms(tones, length, field)).Q
        return (columns - basis @ (basis.mH @ columns)).numpy().ravel().view(np.float64)

    if free.any():
        tones[free] = (least_squares(left, tones[free], x_scale=1 / length, max_nfev=20).x + 0.5) % 1 - 0.5
    if free.all() and abs(tones[-1]) * length < _STILL:
        tones[-1] = 0
    return (tones if field == "complex" else abs(tones)).tolist()
