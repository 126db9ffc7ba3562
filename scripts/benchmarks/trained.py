"""The tables of docs/training.md on learned pilots and on ranges: python trained.py pilots|ranges.

It trains into runs/ in the current folder, and uses the models that it finds there again.
"""

import argparse
from pathlib import Path
from typing import Any

from torch_siamp.training.cli import main as siamp_train

from torch_siamp import Scenario, load_model
from torch_siamp.evaluation import Experiment, Receiver, evaluate
from torch_siamp.io.models import describe_model

SEQUENCES = 512
FIXED = "--network.trainable=true"
ZADOFF_CHU = (FIXED, "--data.scenario.pilots=zadoff_chu")
MIDDLE = {"snr_db": 5, "activity_rate": 0.1, "persistence": 0.55}


def trained(preset: str, name: str, *flags: str) -> str:
    model = Path("runs", name, "model.safetensors")
    if not model.exists() and siamp_train(["fit", "--config", preset, "--out", str(model.parent), *flags]):
        raise SystemExit(1)
    return str(model)


def on_its_training_pilots(model: str) -> Any:
    """`evaluate` would draw fresh pilots for a model that holds none, and it was not tuned for those."""
    description = describe_model(model)
    pilots = None if description["own_pilots"] else Scenario.load(description["scenario"]).make_pilots(0)
    net = load_model(model, pilots)
    net.pilots.was_learned = True  # So that the same channels and noise are sent through them.
    return lambda scenario, pilots: net


def pilots() -> None:
    models = {
        "Gaussian": trained("pilots-m2-l61", "gaussian", FIXED),
        "learned": trained("pilots-m2-l61", "learned"),
        "Zadoff-Chu": trained("pilots-m2-l61", "zadoff-chu", *ZADOFF_CHU, "--network.iteration=amp"),
        "Zadoff-Chu, orthogonal AMP": trained(
            "pilots-m2-l61", "oamp", *ZADOFF_CHU, "--network.iteration=oamp"
        ),
    }
    scenario = Scenario.load(describe_model(models["Gaussian"])["scenario"])
    receivers = {label: on_its_training_pilots(model) for label, model in models.items()}
    first, second = (
        evaluate(Experiment(scenario, receivers, sequences=SEQUENCES, batch_size=64, reference=reference))
        for reference in ("Gaussian", "Zadoff-Chu")
    )
    print("| pilots | NMSE, dB | less Gaussian, dB | less Zadoff-Chu, dB | P_MD |")
    for label in receivers:
        cells = [label, f"{first.metric(label, 'mean_nmse_db'):.1f}"]
        for results in (first, second):
            same = label == results.config["reference"]
            cells.append("" if same else f"{results.metric(label, 'mean_nmse_db_difference'):.2f}")
        print("|", " | ".join([*cells, f"{first.metric(label, 'p_md'):.3f}"]), "|")


def ranges() -> None:
    flags = [f"--data.scenario.{name}={value}" for name, value in MIDDLE.items()]
    point, ranged = trained("ranges-m2-l60", "point", *flags), trained("ranges-m2-l60", "ranges")
    receivers = {"point": Receiver(model=point), "ranges": Receiver(model=ranged)}
    places: list[dict[str, Any]] = [
        {},
        *({"snr_db": value} for value in (-10, 20)),
        *({"activity_rate": value} for value in (0.03, 0.17)),
        *({"persistence": value} for value in (0.2, 0.9)),
        {"snr_db": 20, "activity_rate": 0.03, "persistence": 0.9},
        {"snr_db": -10, "activity_rate": 0.17, "persistence": 0.2},
    ]
    print("| SNR, dB | λ | α | NMSE of point, dB | ranges less point, dB | P_MD, point | P_MD, ranges |")
    for place in places:
        scenario = Scenario.load(describe_model(point)["scenario"], **place)
        results = evaluate(Experiment(scenario, receivers, sequences=SEQUENCES, batch_size=64))
        cells = [f"{value:g}" for value in (MIDDLE | place).values()]
        cells.append(f"{results.metric('point', 'mean_nmse_db').value:.1f}")
        cells.append(f"{results.metric('ranges', 'mean_nmse_db_difference'):.2f}")
        cells += [f"{results.metric(label, 'p_md').value:.4f}" for label in receivers]
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["pilots", "ranges"])
    {"pilots": pilots, "ranges": ranges}[parser.parse_args().table]()
