"""A recording as the receiver takes it: in its field and precision, and with its faults repaired."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._inputs import as_field
from ..diagnostics import (
    AntennaCheck,
    Interference,
    SignalCheck,
    check_antennas,
    check_signal,
    find_interference,
)
from ..io.halves import unstack_pilots
from .options import Notes, Options, listed

# Blocks read at a time; and how many the checks get, from how many at the start.
_CHUNK, _SAMPLE, _SAMPLED = 16, 16, 256
_DTYPES = {"single": torch.complex64, "double": torch.complex128}
# Powers of amplitudes beyond these leave single precision.
_SINGLE_RANGE = (1e-15, 1e15)
_IN_PARTS = ("stacked", "interleaved")
_NO_INTERFERENCE = Interference()
_AS_STORED = "--as-stored leaves the recording as it is"


@dataclass(frozen=True)
class Source:
    """One recording, or one Monte Carlo trial of a file.

    Attributes:
        stored: reads the blocks from `start` to `stop` as they were given, (J, L, M).
        known: whichever of `path_gain`, `antenna_gain` and `covariance` were given.
        transposed: the pilots were stored as (N, L).
        repairs: what is done to each block, in this order.
        kept: the antennas that are left, if some were dead.
        check: what `check_signal` found, if it ran.
        sampled: a few blocks that are not zero, by their index, as they were given.
        unmixed: if interference was projected out, the same recording with its symbols kept apart, which
            the estimation of offsets needs.
        left: in that one, the interference that the receiver must project out itself.
    """

    pilots: Tensor
    stored: Callable[[int, int], Tensor]
    num_blocks: int
    antennas: int
    known: dict[str, Tensor]
    transposed: bool = False
    field: str = "complex"
    repairs: tuple[Callable[[Tensor], Tensor], ...] = ()
    kept: list[int] | None = None
    check: SignalCheck | None = None
    sampled: dict[int, Tensor] | None = None
    unmixed: "Source | None" = None
    left: Interference = _NO_INTERFERENCE

    def repaired(self, received: Any) -> Tensor:
        received = as_field("received", received, "complex", self.pilots.device)
        for repair in self.repairs:
            received = repair(received)
        return as_field("received", self.left.subtract(received), self.field)

    def read(self, start: int, stop: int) -> Tensor:
        return self.repaired(self.stored(start, stop))

    def chunks(self) -> Iterator[Tensor]:
        return (self.read(start, start + _CHUNK) for start in range(0, self.num_blocks, _CHUNK))

    def sample(self) -> Tensor:
        assert self.sampled
        return self.repaired(torch.cat(list(self.sampled.values())))

    def with_repair(
        self, of_pilots: Callable[[Tensor], Tensor], of_received: Callable[[Tensor], Tensor]
    ) -> "Source":
        return replace(self, pilots=of_pilots(self.pilots), repairs=(*self.repairs, of_received))


def mean_gain(known: dict[str, Tensor]) -> Tensor | None:
    """Each device's gain, averaged over the antennas if it has one for each."""
    return known["antenna_gain"].mean(-1) if "antenna_gain" in known else known.get("path_gain")


def prepare(source: Source, options: Options, notes: Notes, first: Source | None, fixed: bool) -> Source:
    """Check and repair a trial. It is stored like the `first` one. `fixed` pilots cannot be changed."""
    if {"antenna_gain"} < set(source.known) or set(source.known) == {"covariance"}:
        raise ValueError("give antenna_gain alone, or path_gain with or without covariance")
    count, field = min(source.num_blocks, _SAMPLED), options.receiver.field
    blocks = {at: source.stored(at, at + 1) for at in range(0, count, -(-count // _SAMPLE))}
    source = replace(source, sampled={at: block for at, block in blocks.items() if block.any()})
    pilots = as_field("pilots", source.pilots, "complex")
    if options.precision == "single" and source.sampled:
        _check_range(pilots, source.sample())
    # Real numbers are checked as such, whatever field the receiver will have.
    real = not pilots.imag.any() and bool(source.sampled) and not source.sample().imag.any()
    pilots = pilots.to(_DTYPES.get(options.precision or "", pilots.dtype))
    source = replace(source, pilots=pilots, field="real" if real else field or "complex")
    if not source.sampled:
        source = _undo(source, first.check if first else None)
    elif not options.as_stored:
        source = _repair(source, options, notes, first.check if first else None, fixed)
    if source.field == "real" and field is None:
        notes.note(
            "The pilots and the signal are real, so the results are too; --field complex overrides it."
        )
    return replace(source, field=first.field if first else field or source.field)


def _check_range(*arrays: Tensor) -> None:
    pilots, received = (float(array.abs().max()) for array in arrays)
    if pilots and not all(
        _SINGLE_RANGE[0] < x < _SINGLE_RANGE[1] for x in (pilots, received, received / pilots)
    ):
        raise ValueError(
            f"the signal reaches {received:.3g} and the pilots {pilots:.3g}, so their powers do not fit "
            "single precision; use --precision double"
        )


def _repair(source: Source, options: Options, notes: Notes, check: SignalCheck | None, fixed: bool) -> Source:
    """Undo a mistake of storage, skip empty symbols, align the antennas, and project interference out.

    Interference blinds the other checks, and their faults hide it. So it is sought again after each repair.
    """
    rate = options.activity_rate or 0.1

    def interference() -> Interference:
        return find_interference(source.pilots, source.sample(), activity_rate=rate, field=source.field)

    found = interference()
    source = _undo(source, check or _find_mistake(source, found.subtract(source.sample()), options, notes))
    source = source if fixed else _without_empty_symbols(source, notes)
    found = interference() if source.repairs else found

    quiet, gain = found.subtract(source.sample()), source.known.get("antenna_gain")
    antennas = check_antennas(source.pilots, quiet, antenna_gain=gain, field=source.field)
    if fixed and (found.frequencies or any(antennas.delays)):
        fault = found if found.frequencies else "an antenna that is out of step"
        notes.warn(f"The signal has {fault}. A model with its own pilots cannot be given the repaired ones.")
        return source
    if any(delay != 0 for delay in antennas.delays):
        source = _with_antennas(source, antennas, notes)
        found = interference()
    if found.frequencies:
        length = len(source.pilots)
        unmixed = replace(source, left=found) if found.field == "complex" else None
        source = replace(source.with_repair(found.remove, found.remove), unmixed=unmixed)
        notes.note(
            f"Found {found} in the signal. Projecting that out costs {length - len(source.pilots)} of the "
            f"{length} pilot symbols; {_AS_STORED}.",
            "interference",
        )
    return source


def _without_empty_symbols(source: Source, notes: Notes) -> Source:
    """Those that are zero in the pilots or in the signal, unless they hold nearly all of some pilot."""
    empty, power = ~(source.sample().any((0, 2)) & source.pilots.any(1)), source.pilots.abs().square()
    if not empty.any() or not (power[empty].sum(0) < 0.9 * power.sum(0)).all():
        return source
    which = f"{listed('symbol', empty.nonzero()[:, 0].tolist())} of {len(empty)}"
    notes.note(f"Left out {which}, where the signal or the pilots are zero; {_AS_STORED}.", "empty symbols")
    first, last = (~empty).nonzero()[[0, -1], 0].tolist()
    repair = partial(_only, ~empty, slice(first, last + 1))
    return source.with_repair(repair, repair)


def _only(kept: Tensor, span: slice, rows: Tensor) -> Tensor:
    """A gap between the `kept` rows stays as zeros, since tones and offsets need evenly spaced symbols."""
    return (rows * kept.unsqueeze(1))[..., span, :]


def _find_mistake(source: Source, sample: Tensor, options: Options, notes: Notes) -> SignalCheck:
    pilots, told_real = as_field("pilots", source.pilots, source.field), options.receiver.field == "real"
    if source.field == "real" and not told_real and _is_real_form(pilots):
        check = SignalCheck(True, "stacked")
    else:
        check = check_signal(pilots, sample, activity_rate=options.activity_rate or 0.1, field=source.field)
    if check.mistake in _IN_PARTS and told_real:
        notes.warn(f"It seems that {check.problem}. Leave out --field real, or give --stacked-parts.")
        return SignalCheck(check.stands_out)
    if check.mistake == "conjugated" and source.transposed:
        notes.note("Conjugated the pilots too, since only that explains the signal: they were saved as A'.")
    elif check.mistake:
        flag = "--stacked-parts says so, and " * (check.mistake == "stacked")
        notes.warn(
            f"The pilots explain the signal only if {check.problem}. The results take that to be so; "
            f"{flag}{_AS_STORED}."
        )
    return check


def _is_real_form(pilots: Tensor) -> bool:
    """[Re S, −Im S; Im S, Re S] explains a stacked signal as it is, but with two columns for a device."""
    return len(pilots) % 2 == 0 and _unstack(pilots).shape[1] < pilots.shape[1]


def _unstack(pilots: Tensor) -> Tensor:
    return torch.from_numpy(unstack_pilots(pilots.real.cpu().numpy())).to(pilots.device)


def _undo(source: Source, check: SignalCheck | None) -> Source:
    if check and check.mistake:
        of_pilots = _unstack if check.mistake == "stacked" else check.repair_pilots
        source = source.with_repair(of_pilots, check.repair_received)
        source = replace(source, field="complex" if check.mistake in _IN_PARTS else source.field)
    return replace(source, check=check)


def _with_antennas(source: Source, check: AntennaCheck, notes: Notes) -> Source:
    for delay in dict.fromkeys(delay for delay in check.delays if delay != 0):
        which = listed("antenna", [index for index, own in enumerate(check.delays) if own == delay])
        if delay is None:
            text = f"Left out {which} of {source.antennas} as dead: no device is heard there. The results "
            notes.warn(f"{text}hold zeros in that place; {_AS_STORED}.", f"dead {which}")
        else:
            lag = f"{abs(delay)} sample{'s' * (abs(delay) > 1)} {'late' if delay > 0 else 'early'}"
            text = f"The signal at {which} of {source.antennas} is {lag}. It was shifted into step, which "
            notes.note(f"{text}costs as many pilot symbols; {_AS_STORED}.", f"the delay of {which}")
    known, kept = dict(source.known), check.kept
    if "antenna_gain" in known:
        known["antenna_gain"] = known["antenna_gain"][:, kept]
    if "covariance" in known:
        known["covariance"] = known["covariance"][:, kept][:, :, kept]
    source = source.with_repair(check.repair_pilots, check.repair_received)
    return replace(source, known=known, kept=kept if len(kept) < source.antennas else None)
