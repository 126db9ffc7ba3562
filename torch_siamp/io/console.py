"""Text from files, made safe to print."""

import sys
import unicodedata
from typing import TextIO

# Controls, surrogates, line and paragraph breaks, and invisible marks such as those that reverse a line.
_UNSAFE = ("Cc", "Cf", "Cs", "Zl", "Zp")


def printable(text: object, stream: TextIO | None = None) -> str:
    r"""`text` with control codes, and whatever `stream` cannot encode, spelled as Python's escapes.

    Args:
        text: A label, a name or one line of a message. Line breaks are escaped too.
        stream: Where it will be printed; `sys.stdout` by default.

    Example:
        >>> print(printable("red\x1b[31m"))
        red\x1b[31m
    """
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return _without_controls(str(text)).encode(encoding, "backslashreplace").decode(encoding)


def one_line(text: object) -> str:
    """`text` for a message: on one line, and without control codes."""
    return _without_controls(" ".join(str(text).split()))


def _without_controls(text: str) -> str:
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in _UNSAFE else c for c in text)


def show_value(value: object) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
