"""Times as logs spell them, in whole nanoseconds so that no event slips over a block's edge."""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal

import dateutil.parser

from ..readers.errors import Refused

SECOND = 10**9
UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), SECOND),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 10**6),
    **dict.fromkeys(("us", "µs", "μs", "usec", "microseconds"), 10**3),
    **dict.fromkeys(("ns", "nanoseconds"), 1),
    **dict.fromkeys(("min", "minute", "minutes"), 60 * SECOND),
    **dict.fromkeys(("h", "hour", "hours"), 3600 * SECOND),
    **dict.fromkeys(("day", "days"), 86400 * SECOND),
}
NUMBER = re.compile(r"[-+]?(\d{1,20}([.,]\d{0,30})?|[.,]\d{1,30})(e[-+]?\d\d?)?", re.IGNORECASE)
CLOCK = re.compile(
    r"(\d{1,4}):(\d\d)(?::(\d\d))?([.,]\d{1,20})? ?([ap])?(?:(?<=[ap])\.?m\.?)?", re.IGNORECASE
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
DATE = re.compile(
    rf"([a-z]{{3,9}},? )?(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}(?![.\d])|\d{{8}}T\d"
    rf"|\d\d?(st|nd|rd|th|\.)?[-/ ]?{_MONTH}\b|{_MONTH}\.? +\d\d?(st|nd|rd|th)?[, ]|\d{{4}}[-/ ]{_MONTH})",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"\b(?<![-/.:])(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?![.\d])")
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d([0-2]\d[0-5]\d([0-5]\d)?)?")
_EPOCH = datetime(1970, 1, 1)
TIME_FIX = "write times like 2026-01-31 14:05:09, or as seconds like 1234.5"

Cells = Sequence[tuple[int, str]]  # Each with its line number.


def is_calendar(cell: str) -> bool:
    """Whether `cell` is a date or a time of day, as opposed to a bare number or a name."""
    return bool(DATE.match(cell) or CLOCK.fullmatch(cell))


def is_time(cell: str) -> bool:
    return is_calendar(cell) or bool(NUMBER.fullmatch(cell))


def parse_times(cells: Cells, unit: int | None, notes: list[str]) -> list[int]:
    """The nanoseconds in `cells`. Bare numbers are in `unit`, if the header names one."""
    first = cells[0][1]
    if DATE.match(first) or (unit is None and all(_COMPACT.fullmatch(cell) for _, cell in cells)):
        return _dates(cells, notes)
    if CLOCK.fullmatch(first):
        return [_clock(*cell) for cell in cells]
    numbers = [_number(*cell) for cell in cells]
    low = min(numbers)
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if commas and all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for _, cell in commas):
        raise Refused(
            f"line {commas[0][0]} has the time {commas[0][1]}, whose comma may mark thousands; use points"
        )
    if unit is None and low > 1e11:  # As seconds since 1970 that would be past the year 5000.
        name = "milliseconds" if low < 1e14 else "microseconds" if low < 1e17 else "nanoseconds"
        notes.append(f"read the times as {name} since 1970")
        unit = UNITS[name]
    if unit is None and 36526 <= low <= max(numbers) < 55000 and any(number % 1 for number in numbers):
        raise Refused(
            f"line {cells[0][0]} has the time {first}, which may be seconds or a spreadsheet's days; "
            "format the column as dates, or head it `time_s`"
        )
    return [round(number * (unit or SECOND)) for number in numbers]


def _unreadable(line: int, cell: str) -> Refused:
    return Refused(
        f"line {line} has the time {cell[:40]!r}, which is invalid or unlike the first; {TIME_FIX}"
    )


def _number(line: int, cell: str) -> Decimal:
    if not NUMBER.fullmatch(cell):
        raise _unreadable(line, cell)
    return Decimal(cell.replace(",", "."))


def _clock(line: int, cell: str) -> int:
    if not (match := CLOCK.fullmatch(cell)):
        raise _unreadable(line, cell)
    hours, minutes, seconds = (int(part or 0) for part in match.groups()[:3])
    if match[4] and not match[3]:  # A spreadsheet's mm:ss.0
        hours, minutes, seconds = 0, hours, minutes
    if match[5]:
        hours = hours % 12 + 12 * (match[5].lower() == "p")
    return (3600 * hours + 60 * minutes + seconds) * SECOND + round(
        _number(line, f"0{match[4] or ''}") * SECOND
    )


def _dates(cells: Cells, notes: list[str]) -> list[int]:
    """The whole column decides whether 01/02/2026 has the day or the month first."""
    if not (match := _YEAR_LAST.search(cells[0][1])):
        return _in_order(cells, "DMY")
    orders = ["DMY"] + ["MDY"] * (match[2] != ".") + ["YMD"] * (match[2] == "-" and len(match[4]) == 2)
    readings, errors = {}, []
    for order in orders:
        try:
            readings[order] = _in_order(cells, order)
        except Refused as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    (order, times), *others = readings.items()
    if any(len({a - b for a, b in zip(times, other, strict=True)}) > 1 for _, other in others):
        raise Refused(
            f"line {cells[0][0]} has the date {match[0]}, whose day and month could be swapped; {TIME_FIX}"
        )
    if not others:
        notes.append(
            f"read dates like {match[0]} with the {dict(D='day', M='month', Y='year')[order[0]]} first"
        )
    return times


def _in_order(cells: Cells, order: str) -> list[int]:
    """Nanoseconds since 1970 on the clock of the first cell's time zone."""

    def year_first(match: re.Match[str]) -> str:
        part = dict(zip(order, map(int, (match[1], match[3], match[4])), strict=True))
        return datetime(part["Y"] + 2000 * (part["Y"] < 100), part["M"], part["D"]).date().isoformat()

    times: list[int] = []
    for line, cell in cells:
        try:
            if not (DATE.match(cell) or _COMPACT.fullmatch(cell)) or len(cell) > 80:
                raise ValueError
            moment, zone = _parse(_YEAR_LAST.sub(year_first, cell, count=1))
            if not times:
                first_zone, first_offset = zone, moment.utcoffset()
            offset = moment.utcoffset()
        except (ValueError, ArithmeticError):
            raise _unreadable(line, cell) from None
        if zone != first_zone or (offset is None) != (first_offset is None):
            raise Refused(
                f"line {line} gives its time zone otherwise than the first; use offsets like +01:00"
            )
        elapsed = (
            moment.replace(tzinfo=None) - _EPOCH - (offset or timedelta()) + (first_offset or timedelta())
        )
        times.append(elapsed // timedelta(microseconds=1) * 1000)
    return times


def _parse(text: str) -> tuple[datetime, str | None]:
    """The moment, and the name of its zone if that gives no offset."""
    with contextlib.suppress(ValueError):
        if text[4:5] == "-":
            return datetime.fromisoformat(text), None
    names: list[str | None] = [None]

    def zone(name: str | None, offset: int | None) -> int | None:
        names.append(name if offset is None else None)
        return offset

    return dateutil.parser.parse(text, default=datetime(2000, 1, 1), tzinfos=zone), names[-1]
