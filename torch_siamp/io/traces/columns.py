"""Tell an event log from other tables, and work out what each of its columns holds."""

import re
import statistics
from collections.abc import Callable
from typing import NamedTuple

from ..readers.delimited import split
from .table import DEVICE, is_binary
from .times import CLOCK, DATE, NUMBER, UNITS, is_calendar, is_time

_HEADINGS = {
    role: re.compile(pattern, re.IGNORECASE)
    for role, pattern in {
        "end": r"(.* )?(end|ended|until|finish|offset|tend|endtime|stoptime)( .*)?|(t )?stop( time| at)?",
        "duration": r"(.* )?(duration|dur|airtime)( .*)?",
        "block": r"(time ?)?(block|slot|frame|step)( ?(id|no|number|index|idx))?",
        "time": r"(.* )?(t|ts|(start|date)? ?time ?(stamp)?|date|epoch|start|begin|onset|when|zeit)( .*)?",
        "value": r"(is )?(value|val|active|activity|state|status|count|packets|events)",
        "name": r"id|name|address|addr|source|src|sender",
    }.items()
}
_COUNTS = ("count", "packets", "events")
_DATE_AND_CLOCK = re.compile(r"(?<![\"\S])(\d+[-/.]\d+[-/.]\d+ +\d+:[\d:.,+Z-]+( [AP]M)?)(?!\S)")


class Columns(NamedTuple):
    delimiter: str
    first_line: int  # Of the events.
    header: list[str]
    start: range  # One column, or a date and a time of day.
    end: range | None
    duration: int | None
    device: int | None
    value: int | None
    counts_blocks: bool
    is_evident: bool  # If not, it is a log only if the user says so.

    def cells(self, line: str) -> list[str]:
        return _cells(line, self.delimiter)

    def unit(self, column: int) -> int | None:
        """The nanoseconds in the unit that a column's heading ends with."""
        words = _words(self.header[column]).split() if column < len(self.header) else []
        return UNITS.get(words[-1]) if words else None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = _DATE_AND_CLOCK.sub(r'"\1"', line.replace("\t", " "))
    cells = [cell.strip().strip("'\"").strip() for cell in split(line, delimiter)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _words(heading: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading[:80]))).lower()


def _role(heading: str) -> str | None:
    words = _words(heading)
    if DEVICE.fullmatch(words):
        return "device"
    named = (role for role, pattern in _HEADINGS.items() if pattern.fullmatch(words))
    return next(named, "time" if words in UNITS else None)


def find_columns(sample: list[tuple[int, str]]) -> Columns | None:
    """The columns of the log that starts with the numbered lines in `sample`, if it can be a log."""
    delimiter = _delimiter([line for _, line in sample])
    rows = [(number, cells) for number, line in sample if len(cells := _cells(line, delimiter)) > 1]
    header, first_line = _header(rows)
    if not (events := [cells for number, cells in rows if number >= first_line]):
        return None
    table = _Sample(header, events)
    start, end = table.times()
    if start is None:
        return None
    rest = [index for index in table.filled if index not in (*start, *(end or ()), *table.dated)]
    device = table.device(rest)
    flags = [index for index in rest if index in table.binary and index != device]
    values = [  # A column of readings is no flag, but a few gaps do not make one so.
        index
        for index in table.headed("value")
        if index in rest and (table.mostly(is_binary, index) or _words(header[index]) in _COUNTS)
    ]
    values = values or (flags if not header and len(flags) == 1 else [])

    # A 0/1 table may have times too, and lists of indices may start with rising numbers.
    if table.calendar or table.roles[start[0]]:
        is_evident = bool(table.headed("device")) or (device is not None and len(flags) < 2)
    else:
        fractional = any("." in cell for cell in table.columns[start[0]])
        is_evident = device is not None and len(flags) < 2 and (len(table.filled) == 2 or fractional)
    duration = None if end else next(iter(table.headed("duration")), None)
    counts_blocks = table.roles[start[0]] == "block" and not table.calendar
    value = next(iter(values), None)
    return Columns(
        delimiter, first_line, header, start, end, duration, device, value, counts_blocks, is_evident
    )


def _delimiter(lines: list[str]) -> str:
    """The first that parts a time from other cells on most lines. A comma may be a decimal mark."""
    with_digits = sum(bool(re.search(r"\d", line)) for line in lines)
    for delimiter in "\t;|,":
        rows = [_cells(line, delimiter) for line in lines]
        timed = [len(row) > 1 and any(map(is_time, row)) for row in rows]
        if 2 * sum(timed) >= with_digits or any(map(_is_header, rows[:30])):
            return delimiter
    return " "


def _header(rows: list[tuple[int, list[str]]]) -> tuple[list[str], int]:
    """The header, if there is one, and the line on which the events start. Titles come before either."""
    for number, cells in rows[:30]:
        if _is_header(cells):
            return cells, number + 1
    width, above = _usual_width([cells for _, cells in rows]), list[str]()
    passed = 0
    for number, cells in rows:
        timed = any(map(is_time, cells))
        if len(cells) == width and timed and passed <= 2:  # More would be ragged data, not titles.
            return above if len(above) >= width else [], number
        above, passed = [] if timed else cells, passed + timed
    return [], rows[-1][0] + 1 if rows else 0


def _is_header(cells: list[str]) -> bool:
    if len(cells) < 2 or any(map(is_time, cells)):
        return False
    roles = set(map(_role, cells))
    return bool(roles & {"device", "name"} and roles & {"time", "block"})


def _usual_width(rows: list[list[str]]) -> int:
    return statistics.mode(map(len, rows or [[]]))


class _Sample:
    """The first rows of a table, column by column."""

    def __init__(self, header: list[str], rows: list[list[str]]) -> None:
        width = max(len(header), _usual_width(rows))
        self.columns = [[row[i] for row in rows if i < len(row) and row[i]] for i in range(width)]
        self.roles = [_role(heading) for heading in header] + [None] * (width - len(header))
        self.filled = [index for index in range(width) if self.columns[index]]
        self.binary = {index for index in self.filled if all(map(is_binary, self.columns[index]))}
        self.calendar: list[range] = []
        self.dated: set[int] = set()
        for index in self.filled:
            if (
                self.mostly(is_calendar, index)
                and self.roles[index] not in ("device", "duration")
                and index not in self.dated
            ):
                only_date = self.mostly(lambda cell: DATE.match(cell) and ":" not in cell, index)
                self.calendar.append(
                    range(index, index + 1 + (only_date and self.mostly(CLOCK.match, index + 1)))
                )
                self.dated.update(self.calendar[-1])
        self._header = header

    def mostly(self, test: Callable[[str], object], index: int) -> bool:
        cells = self.columns[index] if index < len(self.columns) else []
        return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)

    def headed(self, *roles: str) -> list[int]:
        return [index for role in roles for index in range(len(self.roles)) if self.roles[index] == role]

    def times(self) -> tuple[range | None, range | None]:
        """The columns of the start and of the end."""
        numeric = [index for index in self.filled if self.mostly(NUMBER.fullmatch, index)]
        if len(self.binary) > 2:  # Then `t_1`, `t_2` and so on head the blocks of a transposed table.
            numeric = [index for index in numeric if index not in self.binary]
        ends = [span for span in self.calendar if self.roles[span[0]] == "end"]
        starts = [span for span in self.calendar if span not in ends]
        ends += [range(index, index + 1) for index in self.headed("end") if index in numeric]
        if starts:
            return starts[0], next(iter(ends or starts[1:] * (not self._header)), None)
        candidates = [index for index in self.headed("time", "block") if index in numeric] or [
            index
            for index in numeric
            if not self.roles[index] and index not in self.binary and _is_timelike(self.columns[index])
        ]
        if not candidates and self.headed("device"):  # Its times are spelled oddly, as the error will say.
            candidates = [index for index in self.headed("time") if index in {*self.filled} - self.binary]
        if not candidates:
            return None, None
        start = candidates[0]
        if not self._header and start + 1 in numeric and len(self.filled) - len(self.binary) == 3:
            ends = [range(start + 1, start + 2)]
        return range(start, start + 1), next(iter(ends), None)

    def device(self, rest: list[int]) -> int | None:
        """The column that is headed so, or else the only one that can be nothing else."""
        if named := [index for index in self.headed("device", "name") if index in rest]:
            return named[0]
        row_numbers = [index for index, heading in enumerate(self._header) if not heading]
        others = [
            index for index in rest if not (self.roles[index] or index in self.binary or index in row_numbers)
        ]
        return others[0] if len(others) == 1 else None


def _is_timelike(column: list[str]) -> bool:
    """Whether these numbers never fall, or have fractions, as those of devices would not."""
    values = [float(cell.replace(",", ".")) for cell in column if NUMBER.fullmatch(cell)]
    return values == sorted(values) or any(value % 1 for value in values)
