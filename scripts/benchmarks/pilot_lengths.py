"""The pilot length that each receiver needs: python scripts/benchmarks/pilot_lengths.py [FOLDER].

Runs, or reads back from FOLDER, the presets named in PRESETS.
"""

import sys
from pathlib import Path

import numpy as np
import torch

from torch_siamp import SIAMP, MarkovActivity, MMSEDenoiser, Scenario
from torch_siamp.evaluation import Experiment, evaluate, missed_detection, receiver_colours
from torch_siamp.evaluation.plots import new_figure, save_figure
from torch_siamp.evaluation.results import Estimate, markdown_table

TARGET = 0.01
PRESETS = {  # each with the end of its labels
    "pilot-lengths": "",
    "pilot-lengths-zadoff-chu": ", Zadoff-Chu",
    "pilot-lengths-coupled": ", coupled",
}


def crossing(lengths: list[int], missed: tuple[float, ...]) -> float:
    """Where P_MD falls through the target, interpolating its logarithm; NaN outside the sweep."""
    logs = np.minimum.accumulate(np.log(np.maximum(missed, 1e-9)))
    return float(np.interp(-np.log(TARGET), -logs, lengths, left=np.nan, right=np.nan))


@torch.no_grad()
def told_the_neighbours(length: int) -> float:
    """P_MD in blocks 3 to 10, with three rounds of rescue, if each knew its neighbours' true activity."""
    scenario = Scenario(pilot_length=length)
    pilots = scenario.make_pilots()
    draw = scenario.sample(pilots, 128)
    rate, persistence, activation = scenario.activity.probabilities()
    shift = torch.where(draw.active, persistence, activation).logit() - rate.logit()
    before, after = shift[:, 1:-1], torch.nn.functional.pad(shift[:, 3:], (0, 0, 0, 1))
    scores = []
    for block, prior in enumerate((rate.logit() + before + after).sigmoid().unbind(1), 2):
        net = SIAMP(pilots, MMSEDenoiser(), MarkovActivity(prior, prior), rescue=3)
        scores.append(net.step(draw.received[:, block], None, draw.path_gain)[0].score)
    return missed_detection(torch.stack(scores, 1), draw.active[:, 2:])


def plot(needed: dict[str, Estimate], stem: Path) -> list[Path]:
    """A row for each receiver: the length that it needs, with its interval."""
    figure, (panel,) = new_figure()
    figure.set_size_inches(6.4, 3.6)
    for (label, colour), length in zip(receiver_colours(needed).items(), needed.values(), strict=True):
        reach = [[length.value - length.low], [length.high - length.value]]
        panel.errorbar([length.value], [label], xerr=reach, fmt="o", color=colour, capsize=3)
    panel.invert_yaxis()
    panel.set_xlabel(r"pilot length $L$ for $P_\mathrm{MD}$ = 0.01 at $P_\mathrm{FA}$ = 0.01")
    return save_figure(figure, stem)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    needed = {}
    for preset, mark in PRESETS.items():
        results = evaluate(Experiment.load(preset), folder / f"{preset}.json")
        lengths = results.config["sweep"]["pilot_length"]
        lines = [(receiver, receiver, "p_md") for receiver in results.config["receivers"]]
        if not mark:
            lines[:1] = [("paper", "paper", "p_md_statistic"), ("paper, posterior score", "paper", "p_md")]
        for name, receiver, metric in lines:
            columns = zip(
                *(results.metric(receiver, metric, point=i) for i in range(len(lengths))), strict=True
            )
            needed[name + mark] = Estimate(*(crossing(lengths, column) for column in columns))
    rows = [
        [label, f"{length:.0f}", f"{1 - length.value / needed['paper'].value:.1%}"]
        for label, length in needed.items()
    ]
    print(markdown_table([["receiver", "L", "saved"], *rows]))
    print(*plot(needed, folder / "pilot-lengths"))
    length = round(0.88 * needed["paper"].value)
    print(f"Gaussian pilots, told both neighbours, L = {length}: {told_the_neighbours(length):.4f}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "siamp-results"))
