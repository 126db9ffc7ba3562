"""The receiver: layers stacked, blocks chained."""

from .receiver import SIAMP

__all__ = ["SIAMP"]

# Each layer is a module, so a mistyped depth would fill the memory. Raise this if you mean it.
MOST_LAYERS = 10_000
