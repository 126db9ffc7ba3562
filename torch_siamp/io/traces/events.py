"""An event log: a row for each event, with its time, or its start and end, and its device."""

import itertools
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..readers.errors import Refused
from .columns import Columns
from .devices import Request, empty_trace, place_devices
from .table import MISSING, is_binary, is_zero
from .times import CLOCK, NUMBER, SECOND, TIME_FIX, UNITS, is_time, parse_times

_TOTAL = re.compile(r"(grand )?(total|sum|count|rows)\b.*", re.IGNORECASE)
_MAX_FOOTER_LINES = 20  # More are events whose times cannot be read.


class _Event(NamedTuple):
    line: int
    start: str
    end: str  # Or the duration.
    device: str
    happened: bool


def read_events(
    lines: Iterable[tuple[int, str]], columns: Columns, request: Request, notes: list[str]
) -> NDArray[np.bool_]:
    """The (J, N) trace. Blocks start at whole multiples of their duration, from the first event's on."""
    if columns.device is None:
        raise Refused("it is an event log, but no column is clearly the devices'; head that one `device`")
    duration = request.block_duration
    if columns.counts_blocks and duration is not None:
        raise Refused("its events are counted in blocks already; drop --block-duration")
    if duration is None and not columns.counts_blocks:
        raise Refused(
            "it looks like an event log, with a row for each event; give the length of a block with "
            "--block-duration SECONDS (a table must hold only 0 and 1)"
        )
    events = _events(lines, columns, columns.device, notes)
    starts, ends = _times(events, columns, notes)
    length = Fraction(str(duration or 1)) * SECOND
    firsts = [start // length for start in starts]
    # An event that ends on the edge of a block is not in the next, unless the end is that block's number.
    lasts = [
        max(first, (end - (not columns.counts_blocks)) // length)
        for first, end in zip(firsts, ends, strict=True)
    ]
    origin = min(firsts)
    place, devices = place_devices(list({event.device: None for event in events}), request, notes)
    trace = empty_trace(max(lasts) - origin + 1, devices, request.max_gb)
    for event, first, last in zip(events, firsts, lasts, strict=True):
        if event.happened:
            trace[first - origin : last - origin + 1, place[event.device]] = True

    count = sum(event.happened for event in events)
    each = f" of {duration:g} s" if duration else ""
    notes.insert(0, f"read {count} events as {len(trace)} blocks{each} and {devices} devices")
    if count < len(events):
        notes.append(f"took the {len(events) - count} rows with a value of 0 for no event")
    used = {*columns.start, *(columns.end or ()), columns.duration, columns.device, columns.value}
    if unused := [repr(name[:40]) for index, name in enumerate(columns.header) if name and index not in used]:
        notes.append(f"did not use {', '.join(unused[:6])}")
    return trace


def _events(
    lines: Iterable[tuple[int, str]], columns: Columns, device: int, notes: list[str]
) -> list[_Event]:
    def text(cells: list[str], span: Iterable[int | None]) -> str:
        return " ".join(cells[index] for index in span if index is not None and index < len(cells))

    events: list[_Event] = []
    footer: tuple[int, str] | None = None
    footer_lines = 0
    for number, line in lines:
        cells = columns.cells(line)
        if number < columns.first_line or not cells or cells == columns.header:
            continue
        start, name, value = (text(cells, span) for span in (columns.start, [device], [columns.value]))
        if not events and start.strip("-([])") in ("", *UNITS) and not name.strip("-([])"):
            continue  # A row of units under the header.
        is_damaged = name and re.match(r"\d+([-/.:]|[,' ]\d)", start)
        if not (is_time(start) or is_damaged) or _TOTAL.fullmatch(cells[0]):
            footer = footer or (number, line)
            if (footer_lines := footer_lines + 1) <= _MAX_FOOTER_LINES:
                continue
        if footer:
            raise _no_time(*footer)
        if not name or MISSING.fullmatch(name):
            raise Refused(f"line {number} has no device; give it one, or remove it")
        end = text(cells, columns.end or [columns.duration])
        if not end and (columns.end or columns.duration is not None):
            raise Refused(f"the event on line {number} has no end; give it one, or remove it")
        if value.lower() == "off":
            raise Refused(
                f"line {number} switches a device off; give each activity one row, with a start and an end"
            )
        if columns.value is not None and not (is_binary(value) or NUMBER.fullmatch(value)):
            raise Refused(f"line {number} has the value {value[:30]!r}; write 1 for an event and 0 for none")
        events.append(_Event(number, start, end, name, not is_zero(value)))
    if footer and not events:
        raise _no_time(*footer)
    if not events:
        raise Refused("it has no events; save a row for each, with a time and a device")
    if footer:
        notes.append(f"skipped what follows the events, from line {footer[0]} ({footer[1][:40]!r})")
    return events


def _no_time(number: int, line: str) -> Refused:
    return Refused(f"line {number} ({line[:40]!r}) has no time that can be read; {TIME_FIX}, or remove it")


def _times(events: list[_Event], columns: Columns, notes: list[str]) -> tuple[list[int], list[int]]:
    count, unit = len(events), SECOND if columns.counts_blocks else columns.unit(columns.start[0])
    cells = [(event.line, event.start) for event in events]
    end_cells = [(event.line, event.end) for event in events]
    times = parse_times(cells + end_cells if columns.end else cells, unit, notes)
    starts, ends = times[:count], times[-count:]
    if columns.duration is not None:
        lengths = parse_times(end_cells, columns.unit(columns.duration) or unit or SECOND, notes)
        ends = [start + length for start, length in zip(starts, lengths, strict=True)]
    for event, start, end in zip(events, starts, ends, strict=True):
        if end < start:
            raise Refused(f"the event on line {event.line} ends before it starts; correct it")
    if CLOCK.fullmatch(events[0].start):
        for event, (before, after) in zip(events[1:], itertools.pairwise(starts), strict=True):
            if before - after > 12 * 3600 * SECOND:
                raise Refused(
                    f"the times seem to pass midnight on line {event.line}; add the dates, or sort the rows"
                )
    return starts, ends
