"""Octave's text format, which a plain `save` writes.

One pass notes where each variable's numbers are. They are parsed only if the variable is used.
"""

import math
import re
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from torch_siamp.io.readers.errors import Corrupt, Refused, check_size
from torch_siamp.io.readers.stream import CHUNK_BYTES
from torch_siamp.io.readers.variables import (
    MAX_DEPTH,
    Cell,
    Other,
    Variable,
    Variables,
    add_variable,
    densify,
    loaded_whole,
)

_KEYWORD = re.compile(rb"(?:\xef\xbb\xbf)?[#%] (\w+):(.*)")
_NUMERIC = re.compile(r"bool|(float |sparse )?(complex |bool |u?int\d+ )?(diagonal )?(matrix|scalar)")
_SEPARATORS = bytes.maketrans(b"(),\r\n\t", b"      ")


class _Parser:
    def __init__(self, file: IO[bytes], max_gb: float) -> None:
        self._file, self._max_gb = file, max_gb
        self._line = b"\n"
        self._start = self._end = 0  # Of the current line.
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

    def collect(self, into: Variables, prefix: str = "", depth: int = 0) -> None:
        """Add the next variable, or the fields of the next struct, to `into`."""
        if depth > 4 * MAX_DEPTH:
            raise Refused("its variables are nested too deeply; save only those that are needed")
        if not self.at_variable():
            raise Corrupt("a struct or cell ends early")
        name = prefix + self._keyword()[1]
        self._advance()
        key, kind = self._keyword()
        if key != "type":
            raise Corrupt(f"{name!r} has no type")
        kind = kind.removeprefix("global ")
        sizes: dict[str, int] = {}
        shape: tuple[int, ...] = (1, 1)
        start = self._end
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
            elif self._end > self._max_gb * 1e9:
                check_size("its text", self._end, self._max_gb)
            self._advance()
        if min((*shape, *sizes.values()), default=0) < 0:
            raise Corrupt(f"{name!r} has a negative size")

        if kind in ("struct", "scalar struct"):
            for _ in range(sizes["length"]):
                self._field(into, name, depth, wrapped=kind == "struct")
        elif kind == "cell":
            items = [self._item(depth) for _ in range(math.prod(shape))]
            add_variable(into, name, Cell(shape, lambda: items))
        elif _NUMERIC.fullmatch(kind):
            add_variable(into, name, self._numeric(name, kind, shape, sizes, start, self._start))
        elif kind in ("range", "double_range"):
            add_variable(into, name, self._range(name, start, self._start))
        else:
            for _ in range(sizes.get("length", 0)):  # An object's fields, or what a function handle captured.
                self._item(depth)
            add_variable(into, name, Other("text" if kind.endswith("string") else f"an Octave {kind[:40]}"))

    def _item(self, depth: int) -> Variable:
        found: Variables = {}
        self.collect(found, "", depth + 1)
        return found.get("<cell-element>", Other("a struct"))

    def _field(self, into: Variables, struct: str, depth: int, wrapped: bool) -> None:
        """A struct array wraps each field in a cell, even when it has one element."""
        found: Variables = {}
        self.collect(found, struct + ".", depth + 1)
        for name, variable in found.items():
            single = wrapped and isinstance(variable, Cell) and math.prod(variable.shape) == 1
            add_variable(
                into, name, variable.items()[0] if single and isinstance(variable, Cell) else variable
            )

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

    def _range(self, name: str, start: int, end: int) -> Variable:
        base, limit, step = self._numbers(name, start, end, 3)
        self._file.seek(self._end)
        steps = (limit - base) / step if step else limit - 1  # A constant range stores its length.
        if not math.isfinite(steps):
            return Other("an endless range")
        count = max(math.floor(steps * (1 + 1e-15)) + 1, 0)
        return loaded_whole((1, count), "f8", lambda: base + step * np.arange(count))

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


def read_octave(file: IO[bytes], max_gb: float) -> Variables:
    file.seek(0)
    parser = _Parser(file, max_gb)
    variables: Variables = {}
    while parser.at_variable():
        parser.collect(variables)
    return variables
