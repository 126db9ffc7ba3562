"""`siamp compare`."""

from argparse import Namespace
from pathlib import Path

from ..evaluation import evaluate
from ..evaluation.experiment import QUICK, read_receiver
from ..evaluation.regimes import load_regimes, regime_tables
from ..evaluation.workers import is_leader, process_group
from ..io.console import printable
from .options import check_experiment_size, parse_changes


def run(arguments: Namespace) -> None:
    own = {
        label: read_receiver(entry, Path(), f"--add {label}")
        for label, entry in parse_changes(arguments.add, "--add", "LABEL=RECEIVER").items()
    }
    changes = (QUICK if arguments.quick else {}) | parse_changes(arguments.changes)
    experiments = load_regimes(arguments.regimes, own, arguments.only, **changes)
    for experiment in experiments.values():
        check_experiment_size(experiment, arguments.max_gb)
    folder, mark = Path(arguments.out), "-quick" * arguments.quick
    folder.mkdir(parents=True, exist_ok=True)
    with process_group():
        found = {
            name: evaluate(experiment, folder / f"regime-{name}{mark}.json", device=arguments.device)
            for name, experiment in experiments.items()
        }
    if is_leader():
        print(regime_tables(found))
        print(f"\nResults: {printable(folder / f'regime-*{mark}.json')}; `siamp evaluate FILE` plots one.")
