"""One colour for each receiver, in every figure."""

from collections.abc import Iterable

from .._random import derive_seed

__all__ = ["RECEIVER_COLOURS", "receiver_colours"]

# Those that meet most often have Okabe and Ito's colours, which stay distinct under colour blindness.
RECEIVER_COLOURS = {
    "paper": "#882255",
    "none": "#777777",
    "previous": "#0072B2",
    "filter": "#D55E00",
    "smooth": "#009E73",
    "perfect": "#CC79A7",
    "track": "#6A1FFF",
    "track-smooth": "#8A5F00",
    "recurrent": "#56B4E9",
    "mixture": "#332288",
    "vamp": "#117733",
    "covariance": "#AA44CC",
    "soft": "#44AA99",
    "ista": "#999933",
    "fista": "#DDCC77",
    "omp": "#8C564B",
    "oracle": "#000000",
    "trained": "#B2182B",
    "before training": "#AAAAAA",
    "exact": "#1B4F72",
}
_ALIASES = {
    "authors": "paper",
    "no si": "none",
    "no side information": "none",
    "si": "previous",
    "side information": "previous",
    "dcs-amp": "filter",
    "perfect si": "perfect",
    "soft threshold": "soft",
    "somp": "omp",
    "simultaneous omp": "omp",
    "known support": "oracle",
    "bound": "oracle",
}
_SPARE = (
    *("#E6194B", "#3CB44B", "#4363FF", "#F032E6", "#00CED1", "#800000"),
    *("#9ACD00", "#FF8C7A", "#005F6B", "#A99BF0", "#C9A876", "#5A5A00"),
)


def receiver_colours(labels: Iterable[str]) -> dict[str, str]:
    """The colours of one figure's labels. What stands before a comma names the receiver, in any case.

    A name that `RECEIVER_COLOURS` lacks chooses a spare colour by its hash, and takes the next one only if
    another name in the figure has it. Add a name to the table to fix its colour.

    Example:
        >>> receiver_colours(["filter", "Filter, rescue"])
        {'filter': '#D55E00', 'Filter, rescue': '#D55E00'}
    """
    from matplotlib import colormaps, colors  # Slow to import.

    table = {name.lower(): colour for name, colour in RECEIVER_COLOURS.items()}
    names = {label: label.partition(",")[0].strip().lower() for label in labels}
    names = {label: name if name in table else _ALIASES.get(name, name) for label, name in names.items()}
    unknown = sorted(set(names.values()) - set(table))
    more = range(len(unknown) - len(_SPARE))
    spare = [*_SPARE, *(colors.to_hex(colormaps["turbo"]((index + 0.5) / len(more))) for index in more)]
    taken: set[int] = set()
    for name in unknown:
        index = derive_seed(ascii(name)) % len(_SPARE)
        while index in taken:
            index = (index + 1) % len(spare)
        taken.add(index)
        table[name] = spare[index]
    return {label: table[name] for label, name in names.items()}
