"""Tensors inside dataclasses and pytrees."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from functools import partial
from typing import Any, TypeVar

from torch import Tensor
from torch.utils._pytree import tree_map

Tree = TypeVar("Tree")


def map_tensors(function: Callable[..., Any], *trees: Tree) -> Tree:
    """Apply `function` across the matching tensors of dataclasses and pytrees; the rest follows the first."""

    def leaf(*values: Any) -> Any:
        first = values[0]
        if isinstance(first, Tensor):
            return function(*values)
        if not is_dataclass(first) or isinstance(first, type):
            return first
        columns = {f.name: [getattr(value, f.name) for value in values] for f in fields(first) if f.init}
        return replace(first, **{name: map_tensors(function, *column) for name, column in columns.items()})

    whole = trees[0] is None or isinstance(trees[0], Tensor) or is_dataclass(trees[0])
    return leaf(*trees) if whole else tree_map(leaf, *trees)


class Detachable:
    """A dataclass of tensors that is carried between blocks."""

    def detach(self: Tree) -> Tree:
        """The same state, cut from the autograd graph."""
        return map_tensors(Tensor.detach, self)


class Readable(Mapping[str, Any], dict):  # type: ignore[metaclass, misc]
    """Lets a frozen dataclass be read as a dict, which tools such as torchinfo need a module's output to be.

    They show the last value, so the names are listed in reverse.
    """

    def __post_init__(self) -> None:
        # The compiler takes any two empty dicts for the same, whatever their attributes.
        dict.__setitem__(self, "_", None)  # type: ignore[index]

    def _names(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names()[::-1])

    def __len__(self) -> int:
        return len(self._names())

    def __getitem__(self, name: str) -> Any:
        if name not in self._names():
            raise KeyError(name)
        return getattr(self, name)

    def __setitem__(self, name: str, value: Any) -> None:
        raise TypeError(f"{type(self).__name__} cannot be changed; make another with replace")

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **vars(self)), ()
