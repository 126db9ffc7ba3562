"""The baselines' settings in `siamp compare`: python scripts/benchmarks/tune_baselines.py [REGIME ...].

Each setting runs on short sequences of another seed than the comparison's. The fewest misses win.
"""

import sys
from dataclasses import replace
from typing import Any

from torch_siamp.evaluation import evaluate
from torch_siamp.evaluation.regimes import load_regimes

DAMPINGS = (0.0, 0.05, 0.2, 0.5, 0.8, 0.9, 0.95)
FACTORS = (0.7, 0.85, 1.0, 1.2, 1.5, 2.0, 3.0)
SHARES = (0.3, 0.5, 0.7, 0.9, 0.97)


def candidates(label: str, receiver: Any) -> dict[str, Any]:
    if label == "paper":
        return {f"damping {value}": replace(receiver, damping=value) for value in DAMPINGS}
    if label == "omp":
        return {f"max_share {value}": replace(receiver, arguments={"max_share": value}) for value in SHARES}
    return {
        f"factor {value}": replace(receiver, denoiser=receiver.denoiser | {"init_args": {"factor": value}})
        for value in FACTORS
    }


def main(names: list[str]) -> None:
    for name, regime in load_regimes(names, {}, ("paper", "soft", "fista", "omp")).items():
        scenario = replace(regime.scenario, blocks=4)
        for label, receiver in regime.receivers.items():
            tried = candidates(label, receiver)
            changes: dict[str, Any] = {"sequences": 8, "first_block": 2, "seed": 1}
            results = evaluate(replace(regime, scenario=scenario, receivers=tried, **changes), progress=False)
            missed = {setting: results.metric(setting, "p_md").value for setting in tried}
            figures = ", ".join(f"{setting}: {value:.3f}" for setting, value in missed.items())
            print(f"{name}, {label}: {min(missed, key=missed.__getitem__)} ({figures})", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
