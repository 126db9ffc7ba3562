"""YAML settings as people type them, checked against the type hints of a dataclass."""

import dataclasses
import re
import types
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeVar, Union

import yaml

from torch_siamp._checks import suggest
from torch_siamp.io.atomic import StrPath
from torch_siamp.io.text import clean_line, detect_encoding

T = TypeVar("T")

MAX_BYTES = 1_000_000
MAX_VALUES = 100_000

_TAG = "tag:yaml.org,2002:"
_QUOTED_OR_TAB = re.compile(r"""("[^"]*"|'[^']*')|\t""")
_SWITCHES = {"yes": True, "on": True, "true": True, "no": False, "off": False, "false": False}
_WORDS = {
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    str: "text",
    Path: "a path",
    type(None): "null",
}


class _Loader(yaml.SafeLoader):
    """A safe loader with the numbers of YAML 1.2: `1e-3` is a float, `010` is ten and `1:30` is text."""

    def construct_document(self, node: yaml.Node) -> Any:
        pending, count = [node], 0
        while pending:  # Aliases are counted at each use, which also ends a cycle.
            current = pending.pop()
            if isinstance(current, yaml.MappingNode):
                _check_keys(current)
                pending.extend(child for pair in current.value for child in pair)
                count += len(current.value)
            elif isinstance(current, yaml.SequenceNode):
                pending.extend(current.value)
                count += len(current.value)
            if count > MAX_VALUES:
                raise ValueError(f"it expands to more than {MAX_VALUES} values; remove nested aliases")
        return super().construct_document(node)


def _check_keys(node: yaml.MappingNode) -> None:
    lines: dict[str, int] = {}
    for key, _ in node.value:
        if isinstance(key, yaml.ScalarNode) and key.value != "<<":
            if key.value in lines:
                problem = f"the key {key.value!r} is already set on line {lines[key.value]}; keep one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            lines[key.value] = key.start_mark.line + 1


def _teach_numbers() -> None:
    _Loader.yaml_implicit_resolvers = {
        first: [pair for pair in pairs if not pair[0].endswith((":int", ":float", ":timestamp", ":value"))]
        for first, pairs in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }
    digits = "[0-9][0-9_]*"
    whole = rf"[-+]?{digits}$"
    real = rf"[-+]?(({digits}\.?[0-9_]*|\.{digits})(e[-+]?[0-9]+)?|\.inf)$|\.nan$"
    for kind, pattern in (("int", whole), ("float", real)):
        for first in "+-.0123456789":
            resolver = (_TAG + kind, re.compile(pattern, re.IGNORECASE))
            _Loader.yaml_implicit_resolvers.setdefault(first, []).append(resolver)
    _Loader.add_constructor(_TAG + "int", lambda _, node: int(node.value.replace("_", "")))


_teach_numbers()


def _decode(data: bytes) -> list[str]:
    text = data.decode(detect_encoding(data), errors="replace")
    lines = [clean_line(line) for line in re.split("\r\n|\r|\n", text)]
    for number, line in enumerate(lines, 1):
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:  # A comment may be in any code page.
            raise ValueError(f"line {number} is not UTF-8 or UTF-16 text; save the file as UTF-8")
    return lines


def _replace_tabs(lines: list[str]) -> list[str]:
    """YAML forbids tabs. They have one meaning unless they are mixed with spaces in the indentation."""
    indents = {n: m[0] for n, line in enumerate(lines, 1) if (m := re.match(r"[ \t]+(?=[^\s#])", line))}
    tabbed = [number for number, indent in indents.items() if "\t" in indent]
    if tabbed and any(indent.startswith(" ") for indent in indents.values()):
        raise ValueError(f"line {tabbed[0]} is indented with a tab and others with spaces; use spaces only")
    return [_QUOTED_OR_TAB.sub(lambda match: match[1] or "    ", line) for line in lines]


def read_yaml(path: StrPath) -> dict[str, Any]:
    """Read a YAML file of `key: value` settings. An empty file gives `{}`. No tag can run code.

    Raises:
        ValueError: One line with the file, the line number where there is one, and the cause.
        OSError: The file cannot be opened.
    """
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        if len(data) > MAX_BYTES:
            raise ValueError(f"it is over {MAX_BYTES / 1e6:g} MB, too large for a config; check the path")
        text = "\n".join(_replace_tabs(_decode(data)))
        documents = [item for item in yaml.load_all(text, _Loader) if item is not None] or [{}]
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        problem = " ".join(str(error.problem or error.context).split())
        if error.context and error.context_mark:
            problem += f" ({error.context} that starts on line {error.context_mark.line + 1})"
        if type(error) is not yaml.MarkedYAMLError:
            problem += "; write plain `key: value` lines, and check the indentation, quotes and brackets"
        raise ValueError(f"{path}: line {mark.line + 1 if mark else 1}: {problem}") from None
    except yaml.YAMLError:
        raise ValueError(f"{path}: it holds binary data; save the config as plain text") from None
    except RecursionError:
        raise ValueError(f"{path}: it is nested too deeply for a config; check the path") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except (LookupError, AttributeError, TypeError):  # What PyYAML raises for `!!bool maybe` and the like.
        raise ValueError(f"{path}: a value does not fit its `!!` tag; remove the tag") from None
    if len(documents) > 1:
        raise ValueError(f"{path}: it holds {len(documents)} documents separated by `---`; keep one")
    if not isinstance(documents[0], dict):
        raise ValueError(
            f"{path}: expected `key: value` lines, with a space after each colon, got {_show(documents[0])}"
        )
    return documents[0]


def parse_value(text: str, where: str) -> Any:
    """One value as it would be typed in a config, such as `1e-3` or `[1, 2]`."""
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, LookupError, AttributeError, TypeError):
        raise ValueError(f"{where}: cannot read {text!r}; check its quotes and brackets") from None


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


def _show(value: object) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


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
    raise _WrongType(f"{key or 'the config'} must be {_describe(hint)}, got {_show(value)}{advice}")
