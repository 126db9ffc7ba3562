"""The Monte Carlo axis of a capture: first in NumPy's and PyTorch's files, last in MATLAB's."""

from dataclasses import dataclass

from ..names import GAIN, find_usual, long_axes
from ..readers.variables import Array, Variable, Variables


@dataclass(frozen=True)
class Trials:
    count: int = 1
    axis: int = 0  # 0 or -1

    def pick(self, array: Array, index: int) -> Array:
        return array.select(self.axis, index) if self.count > 1 else array

    def pick_gain(self, variable: Variable, index: int) -> Variable:
        """A matrix has a vector for each trial, along whichever axis fits. Anything else is shared."""
        if self.count > 1 and isinstance(variable, Array) and len(shape := long_axes(variable)) == 2:
            for axis in (self.axis, -1 - self.axis):
                if shape[axis] == self.count:
                    return variable.squeezed().select(axis, index)
        return variable


def find_trials(pilots: Array, received: Array, gains: list[Variable], from_matlab: bool) -> Trials:
    ends = (-1, 0) if from_matlab else (0, -1)
    sizes, shape = long_axes(pilots), received.shape
    if len(sizes) == 3:
        fitting = [end for end in ends if len(shape) > 1 and sizes[end] == shape[end]]
        usual = [end for end in fitting if (sizes[0] == shape[0] if end else sizes[1] == shape[-2])]
        fitting = usual or [end for end in fitting if end == ends[0]]
    elif len(shape) == 4:  # The symbols tell (T, J, L, M) from (L, M, J, T).
        fitting = [end for end in ends if shape[0 if end else 2] in sizes]
        fitting = fitting or list(ends[: len(long_axes(received)) == 4])
    elif len(shape) == 3:  # One block a trial, which only gains for each trial reveal.
        matrices = [set(long_axes(gain)) for gain in gains if len(long_axes(gain)) == 2]
        vectors = any(len(long_axes(gain)) == 1 for gain in gains)
        fitting = [
            end for end in ends[:1] if not vectors and any({shape[end], size} in matrices for size in sizes)
        ]
    else:
        fitting = []
    return Trials(shape[fitting[0]], fitting[0]) if fitting else Trials()


def has_two_trials(variables: Variables) -> bool:
    """Whether the gains or the true activity, which are never complex, also end in an axis of two."""
    gains = [long_axes(variables[name]) for name in find_usual(variables, GAIN.names)]
    truth = [long_axes(variables[name]) for name in find_usual(variables, ["true_active"])]
    return any(shape[1:] == (2,) for shape in gains) or any(shape[2:] == (2,) for shape in truth)
