"""YAML as people type it."""

import re
from typing import Any

import yaml

from ..atomic import StrPath
from ..console import show_value
from .text import clean_line, detect_encoding

MAX_BYTES = 1_000_000
MAX_VALUES = 100_000

_TAG = "tag:yaml.org,2002:"
_QUOTED_OR_TAB = re.compile(r"""("[^"]*"|'[^']*')|\t""")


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
        found = show_value(documents[0])
        raise ValueError(f"{path}: expected `key: value` lines, with a space after each colon, got {found}")
    return documents[0]


def parse_value(text: str, where: str) -> Any:
    """One value as it would be typed in a config, such as `1e-3` or `[1, 2]`."""
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, LookupError, AttributeError, TypeError):
        raise ValueError(f"{where}: cannot read {text!r}; check its quotes and brackets") from None
