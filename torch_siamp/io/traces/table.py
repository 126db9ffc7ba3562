"""A table of zeros and ones in delimited text, as scripts and spreadsheets save it."""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from ..readers.delimited import split
from ..readers.errors import Refused
from .times import is_calendar

_OTHER, _EMPTY = 2, 3  # The codes of cells that are neither 0 nor 1.
_DELIMITERS = "\t;| ,"  # The comma loses a tie, because it may be a decimal mark.
_SAMPLE_LINES = 30
_MAX_LABEL_COLUMNS = 3
_FIX = "write 0 or 1 (or false or true) for every device; turn counts into `count > 0`"
_WORDS = {
    **dict.fromkeys(("false", "f", "no", "n", "off", "falsch", "faux", "falso"), 0),
    **dict.fromkeys(("true", "t", "yes", "y", "on", "wahr", "vrai", "verdadero", "vero"), 1),
}
DEVICE = re.compile(
    r"(device|dev|ue|user|node|sensor|terminal|station|meter|client|gerät|stop(?=.?(id|name)))s?"
    r"[ _]?(id|no|nr|number|index|idx|name|eui|addr|address)?|imsi|imei|mac([ _]?address)?",
    re.IGNORECASE,
)
MISSING = re.compile(r"nan?|n/a|null|none|#.*", re.IGNORECASE)
_LABEL = re.compile(
    r"(|unnamed: 0|#|id|idx|index|row|t|j|(time|date|block|slot|frame|step|hour|day)[ _]?"
    r"(stamp|time|slot|index|id|no|number|s|\(\w+\))?)",
    re.IGNORECASE,
)


def _number(cell: str) -> float | None:
    # "1,000" is a thousand in some countries and one in others. Neither is guessed.
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
        return None
    try:
        return float(re.sub(r"(?<=\d),(?=\d)", ".", cell))
    except ValueError:
        return None


@functools.lru_cache(maxsize=1024)
def _code(cell: str) -> int:
    cell = cell.strip().strip("'\"").lower()
    if not cell:
        return _EMPTY
    number = _number(cell)
    return int(number == 1) if number in (0, 1) else _WORDS.get(cell, _OTHER)


def is_binary(cell: str) -> bool:
    return _code(cell) < _OTHER


def is_zero(cell: str) -> bool:
    return _code(cell) == 0


def _rows(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, list[str]]]:
    """Each row that has content, with its line number."""
    content = ((number, line) for number, line in lines if line.strip())
    sample = list(itertools.islice(content, _SAMPLE_LINES))

    def values_found(delimiter: str) -> int:
        return sum(_code(cell) < _OTHER for _, line in sample for cell in split(line[:2000], delimiter))

    delimiter = max(_DELIMITERS, key=values_found)
    for number, line in itertools.chain(sample, content):
        cells = split(line, delimiter)
        if any(map(str.strip, cells)):
            yield number, cells


def _is_heading(cells: list[str]) -> bool:
    """Whether a row above the data is a title or a header, which may number the devices."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    values = sum(_code(cell) < _OTHER for cell in filled)
    labelled = bool(_LABEL.fullmatch(cells[0].strip()) or DEVICE.fullmatch(cells[0].strip()))
    numbers = [cell.strip() for cell in cells[labelled:] if cell.strip()]
    if labelled and _code(cells[0]) < _OTHER and values == len(filled) and numbers not in (["0"], ["0", "1"]):
        return False  # A row of T and F.
    for first in (0, 1):
        if numbers == [str(first + i) for i in range(len(numbers))] and (
            labelled or first + len(numbers) > 2
        ):
            return True
    if labelled and all(_code(cell) == _OTHER for cell in numbers):
        return True
    return _code(filled[-1]) == _OTHER and 2 * values < len(filled) and values <= 2


def _is_label(heading: str | None, cells: list[str], codes: NDArray[np.uint8]) -> bool:
    """Whether a leading column holds times or row numbers, not a device."""
    if heading is not None and (_LABEL.fullmatch(heading.strip()) or DEVICE.fullmatch(heading.strip())):
        return True
    if MISSING.fullmatch(cells[0].strip()):
        return False
    others = np.count_nonzero(codes == _OTHER)
    counting = [cell.strip() for cell in cells[:4]] in (["0", "1", "2"], ["0", "1", "2", "3"], ["1", "2"])
    return bool(2 * others > len(codes) or counting or (others and cells[:3] == ["1", "2", "3"]))


def read_table(text: Iterable[tuple[int, str]], notes: list[str]) -> NDArray[np.bool_]:
    """The (J, N) table in the numbered lines. What is skipped is added to `notes`."""
    heading: list[str] = []
    skipped: list[int] = []
    lines: list[int] = []
    leading: list[list[str]] = []
    first_other: dict[int, str] = {}
    codes, width = bytearray(), 0
    for number, cells in _rows(text):
        if not lines and len(skipped) < _SAMPLE_LINES and _is_heading(cells):
            if heading and all(_number(row[-1]) is not None for row in (heading, cells)):
                raise Refused(f"line {number} holds {cells[-1].strip()[:30]!r}; {_FIX}")
            heading = cells
            skipped.append(number)
            continue
        row = bytes(map(_code, cells)).rstrip(bytes([_EMPTY]))
        width = width or len(row)
        if len(row) != width:
            raise Refused(
                f"line {number} has {len(row)} values but line {(lines or [number])[0]} has {width}; "
                "give every block a 0 or 1 for every device, and remove other rows"
            )
        if _OTHER in row:
            for match in re.finditer(bytes([_OTHER]), row):
                first_other.setdefault(match.start(), cells[match.start()].strip())
        if len(leading) < 4:
            leading.append(cells[:_MAX_LABEL_COLUMNS])
        lines.append(number)
        codes += row
    if not codes:
        raise Refused(
            "it has no rows of 0 and 1, and is not only lists of indices; save one row for each block, with "
            "a 0 or 1 for each device, or the active devices' numbers"
        )
    table = np.frombuffer(codes, np.uint8).reshape(-1, width)

    while heading and not heading[-1].strip():
        heading = heading[:-1]
    if heading and len(heading) == width - 1:  # R gives the column of row names no heading.
        unnamed = _is_label(None, [cells[0] for cells in leading], table[:, 0])
        heading = ["", *heading] if unnamed else []
    if len(heading) > width:
        raise Refused(
            f"the header on line {skipped[-1]} has {len(heading)} columns but the rows have {width}; {_FIX}"
        )
    labels = 0
    while labels < min(_MAX_LABEL_COLUMNS, width - 1) and _is_label(
        heading[labels] if len(heading) == width else None,
        [cells[labels] for cells in leading],
        table[:, labels],
    ):
        labels += 1
    end = width
    while end > labels + 1 and len(table) > 1 and (table[:, end - 1] == _OTHER).all():
        if MISSING.fullmatch(first_other[end - 1]):
            break
        end -= 1
        notes.append(f"skipped column {end + 1}, which holds no 0 or 1")
    table = table[:, labels:end]
    if table.max() >= _OTHER:
        row_index, column = divmod(int((table >= _OTHER).argmax()), table.shape[1])
        empty = table[row_index, column] == _EMPTY
        found = "is empty" if empty else f"holds {first_other[column + labels][:30]!r}"
        raise Refused(f"line {lines[row_index]}, column {column + labels + 1} {found}; {_FIX}")
    if skipped:
        span = f"lines {skipped[0]} to {skipped[-1]}" if len(skipped) > 1 else f"line {skipped[0]}"
        notes.append(f"skipped {span} as a header")
    if labels:
        span = f"the first {labels} columns" if labels > 1 else "the first column"
        notes.append(f"skipped {span} as times or row numbers")
    if (
        labels
        and heading
        and (
            DEVICE.fullmatch(heading[0].strip())
            or all(is_calendar(cell.strip()) for cell in heading[labels:end])
        )
    ):
        notes[-1] = "read a row for each device and a column for each block, as the header says"
        table = table.T
    return table.astype(bool)
