"""The figures of docs/tracking.md: python scripts/benchmarks/tracking.py lengths|fading|events|time."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pilot_lengths import TARGET, crossing

from torch_siamp import SIAMP, MMSEDenoiser, Scenario
from torch_siamp.denoisers import MixtureDenoiser
from torch_siamp.evaluation import Experiment, Receiver, evaluate, missed_detection
from torch_siamp.evaluation.plots import draw_line, new_figure, save_figure
from torch_siamp.evaluation.results import Estimate, markdown_table
from torch_siamp.simulation import Draw

SEED, BLOCKS, FIRST = 100, 30, 16
Case = tuple[Scenario, torch.Tensor, Draw]
SMALL: dict[str, Any] = {"devices": 500, "pilot_length": 50, "antennas": 4}
PAPER = Receiver(damping=0.05, onsager="matrix", normalize_pilots=False)
FILTER, TRACK = Receiver(side_information="filter"), Receiver(side_information="track")
# The receiver, the fading and the pilot lengths.
CURVES: dict[str, tuple[Receiver, dict[str, Any], tuple[int, ...]]] = {
    "paper, independent channels": (PAPER, {}, (230, 245, 260, 275)),
    "filter, independent channels": (FILTER, {}, (200, 230, 245, 260)),
    "track, 60 km/h": (TRACK, {"speed_kmh": 60}, (215, 230, 245, 260)),
    "track, 15 km/h": (TRACK, {"speed_kmh": 15}, (200, 215, 230)),
    "track, 3 km/h": (TRACK, {"speed_kmh": 3}, (170, 185, 200)),
    "track, Gauss-Markov 0.99": (TRACK, {"time_correlation": 0.99}, (180, 190, 200)),
    "filter, Gauss-Markov 0.99": (FILTER, {"time_correlation": 0.99}, (200,)),
}


def lengths(arguments: argparse.Namespace) -> None:
    """P_MD against L. Finished points are read back from the folder."""
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure, (panel,) = new_figure()
    figure.set_size_inches(6.4, 4.4)
    panel.set(yscale="log", xlabel="pilot length $L$", ylabel=r"$P_\mathrm{MD}$ at $P_\mathrm{FA}$ = 0.01")
    panel.axhline(TARGET, color="grey", linewidth=0.8, linestyle=":")
    rows = [["receiver", "L for P_MD = 0.01", "P_MD"]]
    for index, (label, (receiver, fading, sweep)) in enumerate(CURVES.items()):
        found = []
        for length in sweep:
            scenario = Scenario(pilot_length=length, blocks=BLOCKS, **fading)
            experiment = Experiment(
                scenario, {label: receiver}, sequences=arguments.sequences, seed=SEED, first_block=FIRST
            )
            name = "-".join(["tracking", *label.replace(",", "").replace("/", "").split(), str(length)])
            results = evaluate(experiment, arguments.out / f"{name}.json", progress=False)
            found.append(results.metric(label, "p_md_statistic" if receiver is PAPER else "p_md"))
        if "Gauss-Markov" not in label:
            draw_line(panel, index, label, sweep, found)
        needed = Estimate(*(crossing(list(sweep), column) for column in zip(*found, strict=True)))
        points = "; ".join(f"{length}: {missed:.4f}" for length, missed in zip(sweep, found, strict=True))
        rows.append([label, f"{needed:.0f}", points])
    panel.set(ylim=(2e-4, 1))
    print(markdown_table(rows), *save_figure(figure, arguments.out / "tracking"), sep="\n")


def simulate(sequences: int, active: Any = None, fading: Any = None, **fields: Any) -> Case:
    fields = {"blocks": BLOCKS} | SMALL | fields
    scenario = Scenario(**fields)
    pilots = scenario.make_pilots(SEED)
    return scenario, pilots, scenario.sample(pilots, sequences, SEED, active=active, fading=fading)


def scores(
    scenario: Scenario, pilots: torch.Tensor, draw: Draw, kind: str, gains: bool = True
) -> torch.Tensor:
    net = SIAMP(
        pilots, MMSEDenoiser() if gains else MixtureDenoiser(), scenario.activity, side_information=kind
    )
    return net(draw.received, draw.path_gain if gains else None).score


def missed(
    score: torch.Tensor, draw: Draw, blocks: slice = slice(FIRST - 1, None), devices: slice = slice(None)
) -> str:
    return f"{missed_detection(score[:, blocks, devices], draw.active[:, blocks, devices]):.4f}"


def fading(arguments: argparse.Namespace) -> None:
    """Every kind of side information on independent channels, and on each array of `--channels`."""
    recorded = np.load(arguments.channels) if arguments.channels else {}
    kinds = [(kind, True) for kind in ("filter", "track", "smooth", "track-smooth")]
    kinds += [(kind, False) for kind in ("filter", "track", "track-smooth")]
    rows = [["channels", *(kind + ", no gains" * (not gains) for kind, gains in kinds)]]
    for name, channels in {**recorded, "independent": None}.items():
        case = simulate(arguments.sequences, fading=None if channels is None else torch.as_tensor(channels))
        rows.append([name, *(missed(scores(*case, *kind), case[2]) for kind in kinds)])
    print(markdown_table(rows))


def events(arguments: argparse.Namespace) -> None:
    """A mix of speeds, channels that jump, an overloaded block, and devices that stay active for long."""
    count, rows = arguments.sequences, [["case", "filter", "track"]]

    def compare(case: Case, parts: dict[str, dict[str, slice]]) -> None:
        both = [scores(*case, kind) for kind in ("filter", "track")]
        rows.extend(
            [name, *(missed(score, case[2], **part) for score in both)] for name, part in parts.items()
        )

    halves = {"mix: the still": {"devices": slice(250)}, "mix: the moving": {"devices": slice(250, None)}}
    compare(simulate(count, still_share=0.5, speed_kmh=120), halves)

    still = torch.randn(2, 500, 4, dtype=torch.complex64, generator=torch.Generator().manual_seed(SEED))
    jumping = still[0].repeat(BLOCKS, 1, 1)
    jumping[20:, :100] = still[1, :100]
    after = {"21": slice(20, 21), "22 to 23": slice(21, 23), "24 to 30": slice(23, None)}
    parts = {f"jump: blocks {name}": {"blocks": part, "devices": slice(100)} for name, part in after.items()}
    compare(simulate(count, fading=jumping), parts)

    crowded = simulate(count)[2].active.clone()
    crowded[:, 20, ::4] = True
    parts = {f"overload: blocks {name}": {"blocks": part} for name, part in after.items()}
    compare(simulate(count, active=crowded, time_correlation=0.99), parts)

    lasting = simulate(count, time_correlation=0.995, persistence=0.9, blocks=100)
    compare(lasting, {"persistence 0.9: blocks 16 to 100": {}})
    print(markdown_table(rows))


def timing(arguments: argparse.Namespace) -> None:
    """The least of five alternating runs, in processor time."""
    kinds, large = (
        ("filter", "track", "smooth", "track-smooth"),
        {"devices": 2000, "pilot_length": 200, "antennas": 2},
    )
    rows = [["N", "batch", "track / filter", "track-smooth / smooth"]]
    for fields, batch in ((SMALL, 1), (SMALL, 16), (large, 1), (large, 8)):
        scenario, pilots, draw = simulate(batch, blocks=4, time_correlation=0.99, **fields)
        nets = [SIAMP(pilots, MMSEDenoiser(), scenario.activity, side_information=kind) for kind in kinds]
        seconds = np.empty((5, len(nets)))
        for run, index in np.ndindex(seconds.shape):
            start = time.process_time()
            nets[index](draw.received, draw.path_gain)
            seconds[run, index] = time.process_time() - start
        least = seconds.min(0)
        rows.append(
            [str(scenario.devices), str(batch), *(f"{ratio:.1f}" for ratio in least[1::2] / least[::2])]
        )
    print(markdown_table(rows))


if __name__ == "__main__":
    parts = {"lengths": lengths, "fading": fading, "events": events, "time": timing}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--sequences", type=int, default=8)
    parser.add_argument("--channels", type=Path, help="an .npz of fading, each array (30, 500, 4)")
    parser.add_argument("--out", type=Path, default=Path("siamp-results"))
    given = parser.parse_args()
    with torch.no_grad():
        parts[given.part](given)
