"""Activity given as a list of the active devices' indices for each block."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .devices import Request, count_from, empty_trace

Lists = Sequence[NDArray[Any]]

_CONVINCING = 30  # So many numbers in no order, none twice in a block, are not counts.
_BLOCK_LABEL = re.compile(r"\s*(block|slot|t)?\s*\d+\s*:", re.IGNORECASE)


def lists_in_text(lines: Iterable[tuple[int, str]]) -> Lists:
    """The numbers on each line below any header, or nothing if there is other text among them."""
    lists: list[NDArray[Any]] = []
    for _, line in lines:
        line = line[match.end() :] if (match := _BLOCK_LABEL.match(line)) else line
        try:
            lists.append(np.array(re.sub(r"[][(){},;|\"']", " ", line).split(), float))
        except ValueError:
            if any(map(len, lists)):
                return []
            lists = []
    if len({len(row) for row in lists} - {0}) == 1 and any(np.isin(row, (0, -1)).sum() > 1 for row in lists):
        lists = [row for row in lists if len(row)]  # Where rows are padded, an empty line is no block.
    numbers = [row[0] for row in lists if len(row)]
    if len(numbers) > 3 and all(b == a + 1 for a, b in itertools.pairwise(numbers)):
        lists = [row[1:] for row in lists if len(row)]  # The first column numbers the blocks.
    return lists


def as_indices(lists: Lists, first_index: int | None) -> Lists | None:
    """`lists` without their padding of NaN, -1 or 0, or `None` if they cannot be lists of indices."""
    if any(row.dtype.kind == "c" for row in lists):
        return None
    kept = [row[~np.isnan(row) & (row != -1)] for row in lists]
    padded = sum(map(len, kept)) < sum(map(len, lists))
    zeros = [row == 0 for row in kept if not row.all()]
    trailing = all(zero[zero.argmax() :].all() for zero in zeros)
    leading = all(zero[: zero.sum()].all() for zero in zeros) and any(zero.sum() > 1 for zero in zeros)
    if first_index != 0 and not padded and len(set(map(len, kept))) == 1 and (trailing or leading):
        kept = [row[row != 0] for row in kept]
    for row in kept:
        if (row < 0).any() or (row > 2**53).any() or (row % 1).any() or len(np.unique(row)) < len(row):
            return None
    return kept if any(map(len, kept)) else None


def is_sorted(lists: Lists) -> bool:
    return all((row[1:] > row[:-1]).all() for row in lists)


def is_convincing(lists: Lists) -> bool:
    """Whether these could hardly be a table of counts, or a 0/1 table with a slip in it."""
    longest = max(map(len, lists))
    return longest > 1 and (is_sorted(lists) or (longest > 3 and sum(map(len, lists)) >= _CONVINCING))


def from_indices(lists: Lists, request: Request, usual_first: int, notes: list[str]) -> NDArray[np.bool_]:
    indices = np.concatenate(lists).astype(np.int64)
    first, devices = count_from(int(indices.min()), int(indices.max()), request, usual_first, notes)
    trace = empty_trace(len(lists), devices, request.max_gb)
    trace[np.repeat(np.arange(len(lists)), [len(row) for row in lists]), indices - first] = True
    notes.insert(0, f"read lists of active devices as {len(lists)} blocks and {devices} devices")
    if empty := [block for block, row in enumerate(lists, 1) if not len(row)]:
        notes.append(
            f"took each empty list for a block without activity: {len(empty)}, from block {empty[0]}"
        )
    return trace
