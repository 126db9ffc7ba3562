"""Settings, checked against the type hints of a dataclass."""

import dataclasses
import re
import types
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar, Union

from torch_siamp._checks import suggest
from torch_siamp.io.console import show_value
from torch_siamp.io.readers.yaml import parse_value, read_yaml

__all__ = ["from_mapping", "parse_value", "read_yaml"]

T = TypeVar("T")

_SWITCHES = {"yes": True, "on": True, "true": True, "no": False, "off": False, "false": False}
_WORDS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    Path: "a path",
    type(None): "null",
}


class _WrongType(ValueError):
    """The value as a whole is not of the hinted kind, so another member of a union may still take it."""


def from_mapping(cls: type[T], mapping: Mapping[str, Any], *, where: str = "") -> T:
    """Build the dataclass `cls` from plain values, following its type hints.

    Args:
        cls: A dataclass. Its fields may be `int`, `float`, `bool`, `str`, `Path`, `Literal`, `Any`, other
            dataclasses, and unions, lists, tuples and dicts of those.
        mapping: The settings, as `read_yaml` returns them.
        where: What to put before an error message, usually the name of the file.

    Raises:
        ValueError: A key is unknown or missing, a value has the wrong type, or `cls` rejects it.
    """
    try:
        return typing.cast(T, _convert(cls, mapping, ""))
    except ValueError as error:
        raise ValueError(f"{where}: {error}" if where else str(error)) from None


def _join(parent: str, key: object) -> str:
    return f"{parent}.{key}" if parent else str(key)


def _describe(hint: Any) -> str:
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if origin in (Union, types.UnionType):
        return " or ".join(dict.fromkeys(map(_describe, arguments)))
    if origin is Literal:
        return " or ".join(map(repr, arguments))
    if origin is tuple and arguments and ... not in arguments:
        return f"a list of {len(arguments)} values"
    if origin in (list, tuple, Sequence):
        return "a list such as [a, b]"
    return _WORDS.get(origin, "a section of `key: value` lines")


def _build(cls: Any, mapping: Mapping[Any, Any], key: str) -> Any:
    fields = {field.name: field for field in dataclasses.fields(cls) if field.init}
    for name in mapping:
        if name not in fields:
            raise ValueError(f"unknown key {_join(key, name)!r}{suggest(name, fields)}")
    for name, field in fields.items():
        if name not in mapping and field.default is field.default_factory is dataclasses.MISSING:
            raise ValueError(f"the key {_join(key, name)!r} is missing; add it")
    hints = typing.get_type_hints(cls)
    values = {name: _convert(hints[name], value, _join(key, name)) for name, value in mapping.items()}
    try:
        return cls(**values)
    except ValueError as error:
        raise ValueError(f"{key}: {error}" if key else str(error)) from None


def _convert(hint: Any, value: Any, key: str) -> Any:
    origin, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    advice = ""
    if hint is Any:
        return value
    if origin in (Union, types.UnionType):
        if value is None and type(None) in arguments:
            return None
        for member in sorted(arguments, key=lambda member: member is not type(value)):
            try:
                return _convert(member, value, key)
            except _WrongType as error:
                advice = advice or "".join(str(error).partition("; ")[1:])
    elif origin is Literal:
        if any(value == option and type(value) is type(option) for option in arguments):
            return value
        if isinstance(value, str):
            advice = suggest(value, map(str, arguments))
            advice = advice if "did you mean" in advice else ""
    elif dataclasses.is_dataclass(origin):
        if type(value) is origin:
            return value
        if value is None or isinstance(value, Mapping):  # A heading with nothing under it takes the defaults.
            return _build(origin, value or {}, key)
    elif origin in (list, tuple, Sequence):
        if isinstance(value, list | tuple):
            fixed = origin is tuple and arguments and ... not in arguments
            hints = arguments if fixed else (arguments[:1] or (Any,)) * len(value)
            if len(hints) == len(value):
                items = [_convert(hints[i], item, f"{key}[{i}]") for i, item in enumerate(value)]
                return items if origin is list else tuple(items)
    elif origin in (dict, Mapping):
        if isinstance(value, Mapping):
            names, values = arguments or (Any, Any)
            return {
                _convert(names, name, f"each key of {key}"): _convert(values, item, _join(key, name))
                for name, item in value.items()
            }
    elif origin not in _WORDS:
        raise TypeError(f"{key} has the unsupported type hint {hint!r}")
    elif origin in (int, float):
        if isinstance(value, str) and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
            value = int(value) if value.isdigit() else float(value)  # A number in quotes.
        if isinstance(value, int | float) and not isinstance(value, bool):
            if value == value and origin is float and (isinstance(value, float) or abs(value) < 1e308):
                return float(value)
            if origin is int and value % 1 == 0:  # So that `1e4` is a count.
                return int(value)
        elif isinstance(value, str) and re.match(r"[-+\u2212]?\.?\d", value):
            advice = "; write it like 0.001 or 1e-3, without commas or units"
    elif origin is bool and isinstance(value, str) and value.lower() in _SWITCHES:
        return _SWITCHES[value.lower()]
    elif origin is Path and isinstance(value, str):
        return Path(value)
    elif isinstance(value, origin):
        return value
    elif origin is str and isinstance(value, int | float):
        advice = "; put it in quotes"
    raise _WrongType(f"{key or 'the config'} must be {_describe(hint)}, got {show_value(value)}{advice}")
