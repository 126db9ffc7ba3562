"""Work out which axis of the received signal is which."""

from dataclasses import replace

from ..blocks import Blocks
from ..readers.errors import Refused
from ..readers.variables import Array, show_shape

CELL_ORDERS = ("LMJ", "MLJ", "LJM", "JLM")

_WORDS = {"J": "blocks", "L": "symbols", "M": "antennas"}


def _counts(blocks: int, antennas: int) -> str:
    return f"{blocks} block{'s' * (blocks != 1)} at {antennas} antenna{'s' * (antennas != 1)}"


def arrange_blocks(
    name: str, array: Array, length: int, antennas: int | None, orders: tuple[str, ...], trusted: bool
) -> tuple[Blocks, str | None]:
    """The blocks in `array`, one of whose axes has the pilots' `length`, and a note on any choice made.

    A `trusted` file is one of our own, so the conventional order is no guess even if another would fit.
    """
    label = f"{name!r} ({show_shape(array.shape)})"
    if len(array.shape) > 3:
        array = array.squeezed()
    if len(array.shape) > 3:
        raise Refused(f"{label} has too many axes; save blocks, symbols, antennas and at most one of trials")
    if len(array.shape) < 3:
        return _from_matrix(label, array, length, antennas, trusted)

    sizes = {order: dict(zip(order, array.shape, strict=True)) for order in orders}
    fitting = [
        order for order in orders if sizes[order]["L"] == length and antennas in (None, sizes[order]["M"])
    ]
    if not fitting:
        if antennas is None:
            raise Refused(f"no axis of the items of {label} has the pilots' length, {length}; check the file")
        raise Refused(f"{label} does not have {antennas} antennas; correct or drop --antennas")
    order = fitting[0]
    blocks = Blocks(array, order)
    rivals = [other for other in fitting if sizes[other]["M"] != blocks.antennas]
    if order == "JML" and rivals:
        raise Refused(
            f"{label} has the symbols last, so either other axis could be the antennas; give --antennas"
        )
    # The convention needs no note, unless the symbols fit two axes or the rival order is as likely.
    doubtful = len({other.index("L") for other in fitting}) > 1 or (rivals and blocks.antennas > blocks.count)
    if order == orders[0] and (trusted or not doubtful):
        return blocks, None
    axes = " x ".join(_WORDS[letter] for letter in order)
    note = f"Read {label} as {axes}: {_counts(blocks.count, blocks.antennas)}"
    if rivals:
        size = sizes[rivals[0]]
        note += f"; --antennas {size['M']} reads it as {_counts(size['J'], size['M'])}"
    return blocks, note + "."


def _from_matrix(
    label: str, array: Array, length: int, antennas: int | None, trusted: bool
) -> tuple[Blocks, str | None]:
    """A matrix has lost an axis: it is one block, or one antenna, or blocks put side by side."""
    upright = array.shape[0] == length
    columns = array.size // length
    width = antennas or columns
    if columns % width:
        raise Refused(f"{label} cannot be split into blocks of {width} antennas; correct or drop --antennas")
    pair = "MJ" if array.column_major else "JM"  # Either way, a block's antennas are next to each other.
    order = "L" + pair if upright else pair + "L"
    size = {"J": columns // width, "L": length, "M": width}
    blocks = Blocks(replace(array, shape=tuple(size[letter] for letter in order)), order)
    note = f"Read {label}{'' if upright else ', transposed,'} as {_counts(blocks.count, width)}"
    if antennas is None and columns > 1 and not trusted:
        return blocks, f"{note}; --antennas 1 reads it as {_counts(columns, 1)}."
    if 1 < width < columns:
        return blocks, f"{note}, one block after another."
    return blocks, None if upright or columns == 1 else note + "."
