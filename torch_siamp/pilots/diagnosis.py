"""What the pilots are like, which tells what iteration suits them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from .._random import make_generator
from .coupling import Coupling, find_coupling, is_coupled_in_some_order

Product = Callable[[Tensor], Tensor]
_PROBES = 16
# A τ² that is too low by this share raises P_FA by about a tenth. Chance alone gives up to 2/N.
_SHORTFALL = 0.01


@dataclass(frozen=True)
class Diagnosis:
    """Plain values, so that they follow a network to any device and precision.

    Attributes:
        orthogonal: the rows are orthogonal, or nearly so, as in a nearly square matrix of orthogonal columns.
        coupling: the bands and groups of coupled pilots.
        problem: why AMP may not converge, to follow "the pilots"; and what to do about it.
        real: no entry has an imaginary part.
        uneven: a matrix whose singular values are too uneven for AMP, as with a non-zero mean.
        by_column: each column of the signal has pilots of its own.
        partly_orthogonal: some samples' or columns' pilots are orthogonal, and others are not.
    """

    orthogonal: bool = False
    coupling: Coupling | None = None
    problem: str | None = None
    real: bool = False
    uneven: bool = False
    by_column: bool = False
    partly_orthogonal: bool = False

    def require_one_matrix(self, method: str) -> None:
        if self.by_column:
            raise ValueError(
                f"{method} needs one pilot matrix for all the columns of the signal, but this operator's "
                'pilots differ by column; use iteration="amp"'
            )


def probes_like(column: Tensor, count: int) -> Tensor:
    """Seeded Gaussian columns (L, count), for a `column` (..., L, 1), with its leading axes."""
    probes = _probes(column.shape[-2], count, column.dtype).to(column.device)
    return probes.expand(*column.shape[:-1], count)


@lru_cache(maxsize=4)
def _probes(length: int, count: int, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return torch.randn(
            length, count, generator=make_generator("cpu", "probes"), dtype=dtype, device="cpu"
        )


def diagnose_matrices(matrices: Tensor) -> Diagnosis:
    """Of A (..., L, N), as the layers use it."""
    return _combined([_of_matrix(matrix) for matrix in matrices.reshape(-1, *matrices.shape[-2:])])


def diagnose_operator(
    project: Product, match: Product, column: Tensor, columns: int | None
) -> Diagnosis | None:
    """Of A, known by A·X and Aᴴ·R. `column` is a tensor (..., L, 1) like them, and `columns` is M or None."""
    probes = probes_like(column, _PROBES)

    def differs(count: int) -> bool:
        answer = match(probes[..., :1].repeat_interleave(count, -1))
        return bool((answer - answer[..., :1]).norm() > 1e-4 * answer.norm())

    try:
        by_column, takes_any = differs(_PROBES), True
    except NotImplementedError:
        raise
    except (RuntimeError, ValueError, IndexError, AssertionError):
        if columns is None:  # It may take only the signal's M columns, so wait for the first signal.
            return None
        takes_any = False
    by_column = differs(columns) if columns else by_column

    def on_probes(product: Product, operands: Tensor) -> Tensor:
        """(..., M, K, probes) to the same. The probes go on a batch axis, so the operator gets M columns."""
        return product(operands.transpose(-3, -1).contiguous()).transpose(-3, -1)

    columns = (columns or _PROBES) if by_column or not takes_any else 1
    probes = probes.unsqueeze(-3).repeat_interleave(columns, -3)
    matched = on_probes(match, probes)
    answers = (
        probes,
        matched,
        on_probes(project, matched),
        on_probes(project, torch.ones_like(matched[..., :1])),
    )
    kept = (answer[..., : columns if by_column else 1, :, :].flatten(0, -3) for answer in answers)
    found = _combined([_of_answers(*each) for each in zip(*kept, strict=True)])
    return replace(found, by_column=by_column)


def _combined(each: list[Diagnosis]) -> Diagnosis:
    """What holds for the pilots of all samples, or columns. A problem of any one is a problem."""
    problem = next((one.problem for one in each if one.problem), None)
    couplings, orthogonal = {one.coupling for one in each}, {one.orthogonal for one in each}
    if len(couplings) > 1:
        problem = "are not coupled alike in all samples; split the batch"
    return Diagnosis(
        orthogonal=all(orthogonal),
        coupling=each[0].coupling if len(couplings) == 1 else None,
        problem=problem,
        real=all(one.real for one in each),
        uneven=any(one.uneven for one in each),
        partly_orthogonal=len(orthogonal) > 1,
    )


def _of_matrix(matrix: Tensor) -> Diagnosis:
    length, devices = matrix.shape
    entries = matrix.real.square() + matrix.imag.square() if matrix.is_complex() else matrix.square()
    power, coupling = float(entries.sum()) / devices, find_coupling(entries)
    if not coupling and length < devices and is_coupled_in_some_order(entries):
        advice = "keep each band's symbols, and each group's devices, together"
        return Diagnosis(problem=f"are coupled but reordered; {advice}")
    if coupling:  # Its layer handles the uneven power, so look for what else is wrong.
        matrix = matrix * (length * coupling.profile(entries) / power).rsqrt().nan_to_num(posinf=0)
    probes = probes_like(matrix[:, :1], _PROBES)
    matched = matrix.mH @ probes
    found = _of_answers(probes, matched, matrix @ matched, matrix.sum(-1), power, coupling)
    # Where symbols differ in power, the residual's mean power falls short of τ² by this share.
    by_symbol = torch.linalg.vector_norm(matrix, dim=-1).square()
    shortfall = float((by_symbol / by_symbol.mean()).var(correction=0))
    if shortfall > _SHORTFALL + 5 / devices and 8 < length < devices and not found.problem:
        problem = 'have weak or unused symbols, such as guard subcarriers; drop them, or use iteration="vamp"'
        return replace(found, problem=problem, uneven=True)
    return found


def _of_answers(
    probes: Tensor,
    matched: Tensor,
    projected: Tensor,
    total: Tensor,
    power: float | None = None,
    coupling: Coupling | None = None,
) -> Diagnosis:
    """From P, Aᴴ·P, A·Aᴴ·P and the sum of A's columns. `power` is a column's mean energy, if it is known."""
    length, devices = len(probes), len(matched)
    energy = float(matched.norm()) ** 2
    if abs(complex((probes.conj() * projected).sum()) - energy) > 1e-3 * energy:
        raise ValueError("the pilots' adjoint is not the conjugate transpose of their forward; mend one")
    advice = "leave normalize_pilots on" if power else "give Pilots.__init__ the columns' norms"
    dense = power is not None  # An operator may be too large to factorise unasked.
    power = power or energy / float(probes.norm()) ** 2 * length / devices
    # The spread of the eigenvalues of S·Sᴴ, over the spread that independent entries give.
    deviation = projected * (length / devices / power) - probes
    spread = float(deviation.norm() / probes.norm()) * math.sqrt(devices / length)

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
