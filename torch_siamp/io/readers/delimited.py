"""Lines and cells of delimited text."""

import csv
import io
import re
from collections.abc import Iterator
from typing import IO

from .text import clean_line, detect_encoding

_COMMENT = re.compile(r"\s*(%|```|#(?![A-Z/0]+[!?]|N/A|NV\b))")  # But not a spreadsheet's #DIV/0! or #N/A.
_RULE = re.compile(r"[-=+|:\s]*(---|===)[-=+|:\s]*|\"?sep=.\"?[\s,;]*", re.IGNORECASE)


def read_lines(file: IO[bytes]) -> Iterator[tuple[int, str]]:
    """Each line with its number, from the start of `file`. Comments and rules are left out."""
    file.seek(0)
    encoding = detect_encoding(file.read(512))
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors="surrogateescape" if "8" in encoding else "replace")
    try:
        for number, line in enumerate(text, 1):
            if not line.isascii():
                line = re.sub("[\udc80-\udcff]+", _from_code_page, line)
            line = clean_line(line).rstrip("\n")
            if not (_COMMENT.match(line) or (len(line) < 2000 and _RULE.fullmatch(line))):
                yield number, line
    finally:
        if not file.closed:
            text.detach()  # It would close the file.


def _from_code_page(stray: re.Match[str]) -> str:
    """Only the bytes that are not UTF-8, so that a name reads the same on every line."""
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")


def split(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
