"""Octave's text format, which a plain `save` writes.

One pass notes where each variable's numbers are. They are parsed only if the variable is used.
"""

import functools
import math
import re
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from .errors import Corrupt, Refused, check_size
from .stream import CHUNK_BYTES
from .variables import (
    EMPTY,
    MAX_DEPTH,
    MAX_NAME,
    TOO_MANY_FIELDS,
    Cell,
    FieldBudget,
    Other,
    Variable,
    Variables,
    add_variable,
    densify,
    loaded_whole,
    unreadable,
)

_KEYWORD = re.compile(rb"(?:\xef\xbb\xbf)?[#%] (\w+):(.*)")
_NUMERIC = re.compile(r"bool|(float |sparse )?(complex |bool |u?int\d+ )?(diagonal )?(matrix|scalar)")
_SEPARATORS = bytes.maketrans(b"(),\r\n\t", b"      ")


class _Parser:
    def __init__(self, file: IO[bytes], max_gb: float, fields: FieldBudget, offset: int = 0) -> None:
        self._file, self._max_gb, self._fields = file, max_gb, fields
        self._line = b"\n"
        self._start = self._end = offset  # Of the current line.
        file.seek(offset)
        self._advance()

    def _advance(self) -> None:
        """Move to the next line. Only the beginning of a very long one is kept."""
        self._start = self._end
        self._line = piece = self._file.readline(4096)
        self._end += len(piece)
        while piece and not piece.endswith(b"\n"):
            piece = self._file.readline(CHUNK_BYTES)
            if not piece:
                raise Corrupt("the last line is cut short")
            self._end += len(piece)
            check_size("its text", self._end, self._max_gb)
        if self._end > self._max_gb * 1e9:
            check_size("its text", self._end, self._max_gb)

    def _keyword(self) -> tuple[str, str]:
        match = _KEYWORD.match(self._line)
        return (match[1].decode(), match[2].decode("latin-1").strip()) if match else ("", "")

    def at_variable(self) -> bool:
        """Skip to the next `# name:` line, if there is one."""
        while self._line and self._keyword()[0] != "name":
            self._advance()
        return bool(self._line)

    def _skip_string(self, length: int) -> None:
        """A string may hold line breaks, and lines that look like keywords."""
        end = self._end + length
        while self._line and self._end < end:
            self._advance()

    def collect(self, into: Variables | None, prefix: str = "", depth: int = 0) -> None:
        """Add the next variable, or the fields of the next struct, to `into`. `None` passes over it."""
        if depth > 4 * MAX_DEPTH:
            raise Refused("its variables are nested too deeply; save only those that are needed")
        if not self.at_variable():
            raise Corrupt("a struct or cell ends early")
        name = (prefix + self._keyword()[1])[:MAX_NAME]
        self._advance()
        key, kind = self._keyword()
        if key != "type":
            raise Corrupt(f"{name!r} has no type")
        kind = kind.removeprefix("global ")
        sizes: dict[str, int] = {}
        shape: tuple[int, ...] = (1, 1)
        start, last_values = self._end, b""
        self._advance()
        while self._line:
            if self._line[0] in b"#%":
                key, value = self._keyword()
                if key == "name":
                    break
                if key in ("rows", "columns", "nnz", "length", "ndims"):
                    sizes[key] = int(value)
                if key == "ndims":
                    self._advance()
                    shape = tuple(map(int, self._line.split()))
                elif key == "columns":
                    shape = (sizes["rows"], sizes["columns"])
                elif key == "length" and kind.endswith("string"):
                    self._skip_string(sizes.pop("length"))
                start = self._end
            elif self._line.strip():
                last_values = self._line
            self._advance()
        if min((*shape, *sizes.values()), default=0) < 0:
            raise Corrupt(f"{name!r} has a negative size")

        variable: Variable
        if kind in ("struct", "scalar struct"):
            if into is not None and self._fields.take(sizes["length"]):
                for _ in range(sizes["length"]):
                    self._field(into, name, depth, wrapped=kind == "struct")
                return
            self._skip(sizes["length"], depth)
            variable = TOO_MANY_FIELDS
        elif kind == "cell" and into is not None and math.prod(shape) == 1:
            item = self._item(depth)
            variable = Cell(shape, lambda: [item])
        elif kind == "cell":
            variable = Cell(shape, functools.partial(self._items, self._start, math.prod(shape), depth))
            self._skip(math.prod(shape), depth)
        elif _NUMERIC.fullmatch(kind):
            variable = self._numeric(name, kind, shape, sizes, start, self._start)
        elif kind in ("range", "double_range"):
            variable = _range(last_values)
        else:
            self._skip(sizes.get("length", 0), depth)  # An object's fields, or what a function captured.
            variable = Other("text" if kind.endswith("string") else f"an Octave {kind[:40]}")
            variable = EMPTY if kind == "null_matrix" else variable
        if into is not None:
            add_variable(into, name, variable)

    def _skip(self, count: int, depth: int) -> None:
        for _ in range(count):
            self.collect(None, "", depth + 1)

    def _item(self, depth: int) -> Variable:
        found: Variables = {}
        self.collect(found, "", depth + 1)
        return found.get("<cell-element>", Other("a struct"))

    def _items(self, offset: int, count: int, depth: int) -> list[Variable]:
        parser = _Parser(self._file, self._max_gb, self._fields, offset)
        return [parser._item(depth) for _ in range(count)]

    def _field(self, into: Variables, struct: str, depth: int, wrapped: bool) -> None:
        """A struct array wraps each field in a cell, even when it has one element."""
        found: Variables = {}
        self.collect(found, struct + ".", depth + 1)
        for name, variable in found.items():
            if wrapped and isinstance(variable, Cell) and math.prod(variable.shape) == 1:
                (variable,) = variable.items()
            add_variable(into, name, variable)

    def _numbers(self, name: str, start: int, end: int, count: int) -> NDArray[np.float64]:
        mismatch = Corrupt(f"{name!r} does not hold as many numbers as its header says")
        if 2 * count > end - start:
            raise mismatch
        check_size(repr(name), 8 * count, self._max_gb)
        values, filled, rest = np.empty(count), 0, b""
        self._file.seek(start)
        for offset in range(start, end, CHUNK_BYTES):
            text = rest + self._file.read(min(CHUNK_BYTES, end - offset)).translate(_SEPARATORS)
            text, _, rest = text.rpartition(b" ")
            words = text.replace(b"NA", b"NaN").split()
            if filled + len(words) > count or len(rest) > 1000:
                raise mismatch
            values[filled : filled + len(words)] = list(map(float, words))
            filled += len(words)
        if filled < count:
            raise mismatch
        return values

    def _numeric(
        self, name: str, kind: str, shape: tuple[int, ...], sizes: dict[str, int], start: int, end: int
    ) -> Variable:
        width = 2 if "complex" in kind else 1
        parsed = np.dtype("c16" if width == 2 else "f8")

        def load() -> NDArray[Any]:
            if "sparse" in kind:
                table = self._numbers(name, start, end, sizes["nnz"] * (2 + width)).reshape(-1, 2 + width)
                return densify(
                    shape, table[:, 0] - 1, table[:, 1] - 1, table[:, 2:].copy().view(parsed)[:, 0]
                )
            if "diagonal" in kind:
                diagonal = self._numbers(name, start, end, min(shape) * width).view(parsed)
                return densify(shape, np.arange(len(diagonal)), np.arange(len(diagonal)), diagonal)
            values = self._numbers(name, start, end, math.prod(shape) * width).view(parsed)
            return values.reshape(shape, order="F" if "ndims" in sizes else "C")

        single = "c8" if width == 2 else "f4"
        return loaded_whole(shape, single if "float" in kind else parsed, load)


def _range(line: bytes) -> Variable:
    try:
        base, limit, step = map(float, line.split()[:3])
    except ValueError as error:
        return unreadable(error)
    steps = (limit - base) / step if step else limit - 1  # A constant range stores its length.
    if not math.isfinite(steps):
        return Other("an endless range")
    count = max(math.floor(steps * (1 + 1e-15)) + 1, 0)
    return loaded_whole((1, count), "f8", lambda: base + step * np.arange(count))


def read_octave(file: IO[bytes], max_gb: float) -> Variables:
    parser = _Parser(file, max_gb, FieldBudget(max_gb))
    variables: Variables = {}
    while parser.at_variable():
        parser.collect(variables)
    return variables
