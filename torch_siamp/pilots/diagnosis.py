"""What the pilots are like, which tells what iteration suits them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._random import make_generator
from .coupling import Coupling, find_coupling, is_coupled_in_some_order

_PROBES = 16


@dataclass(frozen=True)
class Diagnosis:
    """Plain values, so that they follow a network to any device and precision.

    Attributes:
        orthogonal: the rows are orthogonal, or nearly so, as in a nearly square matrix of orthogonal columns.
        coupling: the bands and groups of coupled pilots.
        problem: why AMP may not converge, to follow "the pilots"; and what to do about it.
        real: no entry has an imaginary part.
        uneven: a matrix whose singular values are too uneven for AMP, as with a non-zero mean.
    """

    orthogonal: bool = False
    coupling: Coupling | None = None
    problem: str | None = None
    real: bool = False
    uneven: bool = False


def diagnose_matrix(matrix: Tensor) -> Diagnosis:
    """Of A (L, N), as the layers use it."""
    length, devices = matrix.shape
    entries = matrix.real.square() + matrix.imag.square() if matrix.is_complex() else matrix.square()
    power, coupling = float(entries.sum()) / devices, find_coupling(entries)
    if not coupling and length < devices and is_coupled_in_some_order(entries):
        advice = "keep each band's symbols, and each group's devices, together"
        return Diagnosis(problem=f"are coupled but reordered; {advice}")
    if coupling:  # Its layer handles the uneven power, so look for what else is wrong.
        matrix = matrix * (length * coupling.profile(entries) / power).rsqrt().nan_to_num(posinf=0)
    return diagnose_products(lambda x: matrix @ x, lambda r: matrix.mH @ r, matrix[:, :1], power, coupling)


def diagnose_products(
    project: Callable[[Tensor], Tensor],
    match: Callable[[Tensor], Tensor],
    column: Tensor,
    power: float | None = None,
    coupling: Coupling | None = None,
) -> Diagnosis:
    """Of A, known by A·X and Aᴴ·R. `column` is any (L, 1) tensor like them; `power` is a column's energy."""
    length, generator = len(column), make_generator("cpu", "probes")
    probes = torch.randn(length, _PROBES, generator=generator, dtype=column.dtype, device="cpu").to(column)
    matched = match(probes)
    devices, projected = len(matched), project(matched)
    energy = float(matched.norm()) ** 2
    if abs(complex((probes.conj() * projected).sum()) - energy) > 1e-3 * energy:
        raise ValueError("the pilots' adjoint is not the conjugate transpose of their forward; mend one")
    advice = "leave normalize_pilots on" if power else "give Pilots.__init__ the columns' norms"
    dense = power is not None  # An operator may be too large to factorise unasked.
    power = power or energy / float(probes.norm()) ** 2 * length / devices
    # The spread of the eigenvalues of S·Sᴴ, over the spread that independent entries give.
    deviation = projected * (length / devices / power) - probes
    spread = float(deviation.norm() / probes.norm()) * math.sqrt(devices / length)
    total = project(torch.ones_like(matched[:, :1]))

    problem, uneven = None, False
    if not 0.5 < power < 2:
        problem = f"have columns of norm {math.sqrt(power):.3g}, not 1; {advice}"
    elif float(total.norm()) ** 2 / devices / power > 1.5 * (1 + math.sqrt(devices / length)) ** 2:
        problem, uneven = 'have a non-zero mean; use iteration="vamp"', dense
    elif spread > (1.3 if length >= 16 and not coupling else 1.7) and length > 8:
        problem, uneven = 'are ill-conditioned; use iteration="vamp"', dense
    # Orthogonal columns leave a spread of √(1 − N/L).
    even = spread < (0.55 if length > devices else 0.3)
    orthogonal = problem is None and not coupling and even and length > 1
    if orthogonal and length >= devices:  # A threshold can then fit the noise too, and τ² collapses.
        problem = 'are orthogonal and about square; use iteration="oamp"'
    if length > 1:
        _warn_of_twins(matched)
    return Diagnosis(orthogonal, coupling, problem, not total.is_complex() or not total.imag.any(), uneven)


def _warn_of_twins(matched: Tensor) -> None:
    """Columns that differ by a factor alone answer every probe alike, so sorting makes them neighbours."""
    marks = matched.abs() / matched.norm(dim=-1, keepdim=True)
    order = marks[:, 0].argsort()
    marks, twin = marks[order], torch.zeros_like(order, dtype=torch.bool)
    pairs = []
    for gap in (1, 2, 3):  # Rounding may put others between them.
        same = (marks[gap:] - marks[:-gap]).abs().amax(-1) < 1e-4
        twin[gap:] |= same
        twin[:-gap] |= same
        pairs += torch.stack([order[gap:][same], order[:-gap][same]], -1)[:1].tolist()
    if pairs:
        warnings.warn(
            f"{int(twin.sum())} pilots are identical to another up to a factor, such as columns "
            f"{min(pairs[0])} and {max(pairs[0])} (from 0). Such devices cannot be told apart, so one "
            "that is active raises a false alarm for the other; keep one column for each pilot",
            stacklevel=2,
        )
