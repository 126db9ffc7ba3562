"""Argument checks shared by the whole package. Free of torch, so that `siamp --help` stays quick."""

import contextlib
import difflib
import operator
from collections.abc import Iterable
from typing import Any


def suggest(name: object, valid: Iterable[str]) -> str:
    """The tail of an error message: the nearest valid name, or all of them."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    return f"; did you mean {nearest[0]!r}?" if nearest else f"; valid names: {', '.join(names)}"


def check_choice(argument: str, value: object, valid: Iterable[str]) -> None:
    names = list(valid)
    if value not in names:
        raise ValueError(f"unknown {argument} {value!r}{suggest(value, names)}")


def check_count(argument: str, value: Any, minimum: int = 1) -> int:
    """`value` as a Python integer. NumPy's narrow ones, as `loadmat` returns them, overflow in products."""
    count = value if type(value) is int else None
    if not isinstance(value, bool) and count is None:
        with contextlib.suppress(TypeError):
            count = operator.index(value)
    if count is None or count < minimum:
        raise ValueError(f"{argument} must be a whole number of at least {minimum}, got {value!r}")
    return count


def check_probability(argument: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{argument} must lie strictly between 0 and 1, got {value!r}")
