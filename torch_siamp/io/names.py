"""Find a variable by the name that the user gave, or by the names that people usually give it."""

from collections.abc import Sequence

from torch_siamp._checks import suggest
from torch_siamp.io.readers.errors import Refused
from torch_siamp.io.readers.variables import Other, Variables, show_shape


def plain_name(name: str) -> str:
    """The last part of a dotted name, without letter case and word separators."""
    return "".join(letter for letter in name.rpartition(".")[2].lower() if letter.isalnum())


def list_variables(variables: Variables) -> str:
    shown = [
        repr(name) if isinstance(variable, Other) else f"{name!r} ({show_shape(variable.shape)})"
        for name, variable in list(variables.items())[:12]
    ]
    more = f" and {len(variables) - len(shown)} more" if len(variables) > len(shown) else ""
    return f"it holds {', '.join(shown) or 'no variables'}{more}"


def find_given(variables: Variables, given: str) -> str:
    """The variable called `given`: exactly, or else in another letter case, or else inside a struct."""
    if given in variables:
        return given
    for matches in (
        [name for name in variables if name.lower() == given.lower()],
        [name for name in variables if name.endswith(f".{given}")],
        [name for name in variables if name.lower().endswith(f".{given.lower()}")],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise Refused(f"{given!r} could be {either(matches)}; give the name in full")
    if fields := [name for name in variables if name.startswith(f"{given}.")]:
        raise Refused(f"{given!r} is a struct; name one of its fields: {either(fields)}")
    nearest = suggest(given, variables)
    advice = nearest if "did you mean" in nearest else "; name one of those"
    raise Refused(f"there is no variable {given!r}: {list_variables(variables)}{advice}")


def find_usual(variables: Variables, usual: Sequence[str]) -> list[str]:
    """The variables with one of the `usual` names. The first name is ours, and wins over the others."""
    if usual[0] in variables:
        return [usual[0]]
    wanted = [plain_name(name) for name in usual]
    ours = [name for name in variables if plain_name(name) == wanted[0]]
    return ours or [name for name in variables if plain_name(name) in wanted]


def either(names: Sequence[str]) -> str:
    return " or ".join(map(repr, names[:6]))
