"""`siamp evaluate`."""

from argparse import Namespace
from pathlib import Path

import torch

from ..evaluation import Experiment, Receiver, Results, evaluate, plot_results
from ..evaluation.experiment import QUICK
from ..evaluation.workers import is_leader
from ..io.console import printable
from .options import check_size, draw_size, parse_changes


def run(arguments: Namespace) -> None:
    source, folder = Path(arguments.config), Path(arguments.out)
    path = folder / f"{source.stem}{'-quick' * arguments.quick}.json"
    redraw = source.suffix.lower() == ".json"
    if redraw:
        results = Results.load(source)
    else:
        experiment = Experiment.load(
            arguments.config, **(QUICK if arguments.quick else {}) | parse_changes(arguments.changes)
        )
        _check_size(experiment, arguments.max_gb)
    folder.mkdir(parents=True, exist_ok=True)
    if not redraw:
        results = evaluate(experiment, path, device=arguments.device)
    if is_leader():
        plots = plot_results(results, path.with_suffix(""))
        print(results.table())
        print(f"P_MD at P_FA = {results.config['false_alarm']:g}, with 95% intervals.")
        print("Results:", printable(source if redraw else path))
        print("Plots:", *(printable(plot) for plot in plots if plot.suffix == ".png"))


def _check_size(experiment: Experiment, max_gb: float) -> None:
    depth = max((r.layers or 60) if isinstance(r, Receiver) else 60 for r in experiment.receivers.values())
    size = min(experiment.batch_size, experiment.sequences)
    at_once = min(torch.get_num_threads(), -(-experiment.sequences // size))
    for point in experiment.points():
        need = draw_size(experiment.scenario_at(point), size * at_once, 10 + 4 * depth * experiment.by_layer)
        check_size(f"{at_once} batch(es) at once", need, max_gb, "lower batch_size")
