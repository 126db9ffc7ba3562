"""A capture's trials as the receiver takes them: in its field and precision, and with mistakes undone."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..._inputs import as_field
from ...diagnostics import SignalCheck, check_signal
from ...io import Capture
from ...io.halves import unstack_pilots
from ..messages import Remarks

# Blocks read at a time; and how many the checks get, from how many at the start.
_CHUNK, _SAMPLE, _SAMPLED = 16, 16, 256
_DTYPES = {"single": torch.complex64, "double": torch.complex128}
# Powers of amplitudes beyond these leave single precision.
_SINGLE_RANGE = (1e-15, 1e15)


@dataclass(frozen=True)
class Source:
    """One trial.

    Attributes:
        check: what `check_signal` found in the first trial, if it ran.
        sample: a few blocks that are not zero, if there are any.
    """

    capture: Capture
    pilots: Tensor
    field: str
    check: SignalCheck | None = None
    sample: Tensor | None = None

    @property
    def num_blocks(self) -> int:
        return self.capture.num_blocks

    def read(self, start: int, stop: int) -> Tensor:
        return self.repaired(torch.from_numpy(self.capture.read(start, stop)))

    def chunks(self) -> Iterator[Tensor]:
        return (self.read(start, start + _CHUNK) for start in range(0, self.num_blocks, _CHUNK))

    def repaired(self, stored: Tensor) -> Tensor:
        return (self.check.repair_received(stored) if self.check else stored).to(self.pilots.device)


def read_trials(
    capture: Capture, arguments: Namespace, field: str | None, device: torch.device, remarks: Remarks
) -> Iterator[Source]:
    """Each trial, read in the way that suits the first one. `field` is None if nothing has set it."""
    first = None
    for index, trial in enumerate(capture.trials()):
        remarks.place = f"trial {index + 1}: " * (capture.num_trials > 1)
        for note in trial.notes:
            remarks.note(note)
        pilots, sample = torch.from_numpy(trial.pilots), _sample(trial)
        if arguments.precision == "single" and sample is not None:
            _check_range(pilots, sample)
        pilots = pilots.to(device, _DTYPES.get(arguments.precision, pilots.dtype))
        first = first or _interpret(
            Source(trial, pilots, field or "complex"), sample, arguments, field, remarks
        )
        source = replace(first, capture=trial, pilots=_repaired_pilots(pilots, first.check))
        yield replace(source, sample=None if sample is None else source.repaired(sample))


def _sample(capture: Capture) -> Tensor | None:
    count = min(capture.num_blocks, _SAMPLED)
    step = -(-count // _SAMPLE)
    blocks = torch.cat([torch.from_numpy(capture.read(at, at + 1)) for at in range(0, count, step)])
    blocks = blocks[blocks.flatten(1).any(1)]
    return blocks if len(blocks) else None


def _check_range(*arrays: Tensor) -> None:
    pilots, received = (float(array.abs().max()) for array in arrays)
    if pilots and not all(
        _SINGLE_RANGE[0] < x < _SINGLE_RANGE[1] for x in (pilots, received, received / pilots)
    ):
        raise ValueError(
            f"the signal reaches {received:.3g} and the pilots {pilots:.3g}, so their powers do not fit "
            "single precision; use --precision double"
        )


def _interpret(
    source: Source, sample: Tensor | None, arguments: Namespace, field: str | None, remarks: Remarks
) -> Source:
    if sample is None:
        return source
    pilots, real = source.pilots, not (source.pilots.imag.any() or sample.imag.any())
    source = replace(source, field=field or ("real" if real else "complex"))
    if not arguments.as_stored:
        # Real numbers are checked as such, whatever field the receiver will have.
        options: dict[str, Any] = {"activity_rate": arguments.activity_rate or 0.1}
        options["field"] = "real" if real else source.field
        if real and field != "real" and _is_real_form(pilots):
            check = SignalCheck(True, "stacked")
        else:
            check = check_signal(as_field("pilots", pilots, options["field"]), sample, **options)
        source = _with_check(source, check, field, remarks)
    if source.field == "real" and field is None:
        remarks.note(
            "The pilots and the signal are real, and so are the results; --field complex overrides it."
        )
    return source


def _with_check(source: Source, check: SignalCheck, field: str | None, remarks: Remarks) -> Source:
    in_parts = check.mistake in ("stacked", "interleaved")
    if in_parts and field == "real":
        remarks.warn(f"{check.problem}, it seems; leave out --field real, or give --stacked-parts")
        return source
    if check.mistake == "conjugated" and source.capture.pilots_transposed:
        remarks.note("Conjugated the pilots too, since only that explains the signal: they were saved as A'.")
    elif check.mistake:
        flag = "--stacked-parts says so, and " * (check.mistake == "stacked")
        remarks.warn(
            f"much of the signal is unexplained as stored, but not if {check.problem}. The results take "
            f"that to be so; {flag}--as-stored reads the file as it is"
        )
    return replace(source, check=check, field="complex" if in_parts else source.field)


def _is_real_form(pilots: Tensor) -> bool:
    """[Re S, −Im S; Im S, Re S] explains a stacked signal as it is, but with two columns for a device."""
    stored = pilots.real.cpu().numpy()
    return len(stored) % 2 == 0 and unstack_pilots(stored).shape[1] < stored.shape[1]


def _repaired_pilots(pilots: Tensor, check: SignalCheck | None) -> Tensor:
    if check and check.mistake == "stacked":
        return torch.from_numpy(unstack_pilots(pilots.real.cpu().numpy())).to(pilots.device)
    return check.repair_pilots(pilots) if check else pilots
