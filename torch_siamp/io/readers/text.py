"""Text files as editors and spreadsheets save them."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that starts with `head`: from its byte-order mark, or from its zero bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:512:2].count(0), head[1:512:2].count(0)
    if max(even, odd) > len(head[:512]) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def clean_line(line: str) -> str:
    """`line` without the invisible characters that copying and pasting leaves, and with plain spaces."""
    if line.isascii():
        return line.replace("\x1a", "")
    return re.sub("[\u00a0\u2007\u2009\u202f\u3000]", " ", re.sub("[\x1a\u200b\ufeff]", "", line))
