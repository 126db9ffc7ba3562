"""Flags that several commands read the same way."""

from collections.abc import Iterable
from typing import Any

from ..io.config import parse_value
from ..simulation import Scenario


def parse_changes(changes: Iterable[str]) -> dict[str, Any]:
    parsed = {}
    for change in changes:
        key, equals, value = change.partition("=")
        if not equals:
            raise ValueError(f"--set takes KEY=VALUE, got {change!r}")
        parsed[key.strip()] = parse_value(value, f"--set {key}")
    return parsed


def check_size(what: str, size: float, max_gb: float, fix: str) -> None:
    if not size <= max_gb * 1e9:
        raise ValueError(
            f"{what} would take about {size / 1e9:.3g} GB, above --max-gb {max_gb:g}; raise it, or {fix}"
        )


def draw_size(scenario: Scenario, sequences: int, copies: int) -> int:
    """Bytes for the pilots, the covariance in time, and for `copies` arrays of the size of the channels."""
    pilots = 0 if scenario.pilots == "dft" else 24 * scenario.pilot_length * scenario.devices
    if scenario.condition_number is not None:
        pilots *= 4
    jakes = 24 * scenario.blocks**2 if scenario.speed_kmh else 0
    return pilots + jakes + 8 * copies * sequences * scenario.blocks * scenario.devices * scenario.antennas
