"""Named regimes in which all the receivers are compared. Each is the preset `regime-NAME`."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

from .._checks import check_choice
from .experiment import Experiment
from .functions import Factory
from .receivers import Receiver
from .results import Estimate, Results, markdown_table

REGIMES = ("paper", "no-gains", "many-antennas", "slow-fading", "ill-conditioned", "few-layers")


def load_regimes(
    names: Collection[str], own: Mapping[str, Receiver | Factory], only: Collection[str], **changes: Any
) -> dict[str, Experiment]:
    """The named regimes, or all; with the built-in receivers in `only`, or all; and with one's `own`."""
    for name in names:
        check_choice("regime", name, REGIMES)
    loaded = {name: Experiment.load(f"regime-{name}", **changes) for name in names or REGIMES}
    labels = dict.fromkeys(label for experiment in loaded.values() for label in experiment.receivers)
    for label in only:
        check_choice("receiver", label, labels)
    if taken := [label for label in own if label in (only or labels)]:
        raise ValueError(f"a built-in receiver is labelled {taken[0]!r}; give yours another label")
    chosen = {}
    for name, experiment in loaded.items():
        if experiment.sweep:
            raise ValueError(f"a regime is one point; sweep it with `siamp evaluate regime-{name}`")
        kept = {label: each for label, each in experiment.receivers.items() if label in (only or labels)}
        if receivers := {**kept, **own}:
            reference = experiment.reference if experiment.reference in receivers else None
            chosen[name] = replace(experiment, receivers=receivers, reference=reference)
    return chosen


def regime_tables(found: Mapping[str, Results]) -> str:
    """P_MD, NMSE and time in Markdown, each with a row for a receiver and a column for a regime."""
    labels = _merged([list(results.points[0]["receivers"]) for results in found.values()])

    def table(title: str, figure: Callable[[Results, str], Estimate | float], spec: str) -> str:
        def cell(results: Results, label: str) -> str:
            value = figure(results, label) if label in results.points[0]["receivers"] else math.nan
            return (
                "-" if math.isnan(value[0] if isinstance(value, Estimate) else value) else f"{value:{spec}}"
            )

        rows = [[label, *(cell(results, label) for results in found.values())] for label in labels]
        return f"{title}\n\n{markdown_table([['receiver', *found], *rows])}"

    level = next(iter(found.values())).config["false_alarm"]
    tables = (
        table(f"P_MD at P_FA = {level:g}, with 95% intervals:", lambda r, x: r.metric(x, "p_md"), ".3f"),
        table("Mean block NMSE in dB:", lambda r, x: r.metric(x, "mean_nmse_db"), ".1f"),
        table("Milliseconds a block:", lambda r, x: 1000 * r.seconds_per_block(x), ".1f"),
    )
    return "\n\n".join(tables)


def _merged(orders: list[list[str]]) -> list[str]:
    """Every label once. One that only a later regime has comes after its predecessor there."""
    merged: list[str] = []
    for order in orders:
        place = 0
        for label in order:
            if label not in merged:
                merged.insert(place, label)
            place = merged.index(label) + 1
    return merged
