"""Settings, checked against the type hints of a dataclass. cattrs builds it; this file words the errors."""

import dataclasses
import re
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar, Union

import cattrs
import cattrs.cols
import cattrs.gen

from .._checks import suggest
from .console import one_line, show_value
from .readers.yaml import parse_value, read_yaml

__all__ = ["from_mapping", "parse_value", "read_yaml"]

T = TypeVar("T")

_SWITCHES = {"yes": True, "on": True, "true": True, "no": False, "off": False, "false": False}
_WORDS: dict[Any, str] = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    Path: "a path",
    type(None): "null",
    **dict.fromkeys((list, tuple, Sequence), "a list such as [a, b]"),
}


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
        return _CONVERTER.structure(mapping, cls)
    except (ValueError, cattrs.BaseValidationError) as error:
        raise ValueError(one_line(f"{where}: " * bool(where) + _explain(error, ""))) from None


class _WrongType(ValueError):
    def __init__(self, value: Any, hint: Any, advice: str = "") -> None:
        super().__init__(f"must be {_describe(hint)}, got {show_value(value)}{advice}")
        self.advice = advice


def _origin(hint: Any) -> Any:
    origin = typing.get_origin(hint) or hint
    return Union if origin is types.UnionType else origin


def _length(hint: Any) -> int | None:
    arguments = typing.get_args(hint)
    return len(arguments) if _origin(hint) is tuple and arguments and ... not in arguments else None


def _describe(hint: Any) -> str:
    if _origin(hint) in (Union, Literal):
        return " or ".join(
            dict.fromkeys(map(_describe if _origin(hint) is Union else repr, typing.get_args(hint)))
        )
    if _length(hint):
        return f"a list of {_length(hint)} values"
    return _WORDS.get(_origin(hint), "a section of `key: value` lines")


def _explain(error: BaseException, key: str) -> str:
    """The first mistake in cattrs' tree of errors, with the path of its key."""
    dot = f"{key}." if key else ""
    if isinstance(error, _WrongType):
        return f"{key or 'the config'} {error}"
    if not isinstance(error, cattrs.ClassValidationError | cattrs.IterableValidationError):
        if not isinstance(error, ValueError):
            raise error
        return f"{key}: {error}" if key else str(error)
    inside, own = error.group_exceptions()
    if own and isinstance(own[0], cattrs.ForbiddenExtraKeysError):
        name, valid = (
            min(own[0].extra_fields, key=str),
            [f.name for f in dataclasses.fields(error.cl) if f.init],
        )
        return f"unknown key {f'{dot}{name}'!r}{suggest(name, valid)}"
    if own:
        return _explain(own[0], key)
    cause, note = inside[0]
    if isinstance(note, cattrs.AttributeValidationNote):
        missing = isinstance(cause, KeyError)
        return (
            f"the key {dot + note.name!r} is missing; add it" if missing else _explain(cause, dot + note.name)
        )
    if _origin(error.cl) in (dict, Mapping):
        return _explain(cause, f"each key of {key}" if "mapping key" in note else f"{dot}{note.index}")
    return _explain(cause, f"{key}[{note.index}]")


def _number(value: Any, hint: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", value):
        value = int(value) if value.isdigit() else float(value)  # A number in quotes.
    if isinstance(value, int | float) and not isinstance(value, bool) and value == value:
        if hint is float and (isinstance(value, float) or abs(value) < 1e308):
            return float(value)
        if hint is int and value % 1 == 0:  # So that `1e4` is a count.
            return int(value)
    spelled = isinstance(value, str) and re.match(r"[-+\u2212]?\.?\d", value)
    raise _WrongType(value, hint, "; write it like 0.001 or 1e-3, without commas or units" if spelled else "")


def _plain(value: Any, hint: Any) -> Any:
    if hint is bool and isinstance(value, str):
        value = _SWITCHES.get(value.lower(), value)
    if hint is Path and isinstance(value, str):
        return Path(value)
    if not isinstance(value, _origin(hint)):
        raise _WrongType(value, hint, "; put it in quotes" * (hint is str and isinstance(value, int | float)))
    return value


def _choice(value: Any, hint: Any) -> Any:
    options = typing.get_args(hint)
    if any(value == option and type(value) is type(option) for option in options):
        return value
    advice = suggest(value, map(str, options)) if isinstance(value, str) else ""
    raise _WrongType(value, hint, advice if "did you mean" in advice else "")


def _union(value: Any, hint: Any) -> Any:
    advice = ""
    for member in sorted(typing.get_args(hint), key=lambda member: member is not type(value)):
        try:
            return _CONVERTER.structure(value, member)
        except _WrongType as error:  # A mistake further in is a group of errors, and ends the search.
            advice = advice or error.advice
    raise _WrongType(value, hint, advice)


def _container(hint: Any) -> Callable[[Any, Any], Any]:
    """cattrs' own conversion, which takes any iterable for a list, behind a check of the value's kind."""
    origin = _origin(hint)
    convert: Any
    if dataclasses.is_dataclass(origin):
        convert = cattrs.gen.make_dict_structure_fn(hint, _CONVERTER)
    elif origin in (dict, Mapping):
        convert = cattrs.cols.mapping_structure_factory(hint, _CONVERTER)
    elif _length(hint):
        convert = _CONVERTER.gen_structure_hetero_tuple(hint)
    else:
        items: Any = types.GenericAlias(list, typing.get_args(hint)[:1] or Any)
        convert = cattrs.cols.list_structure_factory(items, _CONVERTER)

    def checked(value: Any, _: Any) -> Any:
        if dataclasses.is_dataclass(origin):
            if type(value) is origin:
                return value
            value = {} if value is None else value  # A heading with nothing under it takes the defaults.
        if origin in (list, tuple, Sequence):
            if isinstance(value, list | tuple) and _length(hint) in (None, len(value)):
                return (list if origin is list else tuple)(convert(value, hint))
        elif isinstance(value, Mapping):
            return convert(value, hint)
        raise _WrongType(value, hint)

    return checked


_CONVERTER = cattrs.Converter(forbid_extra_keys=True, structure_fallback_factory=lambda hint: _plain)
_CONVERTER.register_structure_hook_factory(
    lambda hint: dataclasses.is_dataclass(hint) or _origin(hint) in (list, tuple, Sequence, dict, Mapping),
    _container,
)
for _hint in (int, float, bool, str, Path, type(None)):
    _CONVERTER.register_structure_hook(_hint, _number if _hint in (int, float) else _plain)
_CONVERTER.register_structure_hook_func(lambda hint: _origin(hint) is Literal, _choice)
_CONVERTER.register_structure_hook_func(lambda hint: _origin(hint) is Union, _union)
