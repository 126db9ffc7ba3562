"""The figures of docs/recordings.md: python recordings.py [verdicts | misses | false-alarms | precision]."""

import contextlib
import io
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_siamp import SIAMP, MMSEDenoiser, Scenario, SoftThresholdDenoiser, pretrained
from torch_siamp.cli import main
from torch_siamp.denoisers import MixtureDenoiser
from torch_siamp.io.model_file import SUFFIX
from torch_siamp.io.models import describe_model
from torch_siamp.io.presets import preset_names

SEED = 2000
# Sound cells of 400 devices; each is recorded twice, and then spoiled in each way.
CELLS: list[dict[str, Any]] = [
    {"pilot_length": 70},
    {"pilot_length": 100, "antennas": 1},
    {"pilot_length": 50, "antennas": 16},
    {"pilot_length": 70, "antennas": 8, "antenna_correlation": 0.7},
    {"pilot_length": 100, "antennas": 4, "snr_db": -3},
    {"pilot_length": 50, "activity_rate": 0.02},
]


def stacked(values: Tensor) -> Tensor:
    return torch.cat([values.real, values.imag], -2)


# From pilots, signal and gains to what is saved; and what the output must say, if anything.
SPOILERS: dict[str, tuple[Callable[..., tuple[Any, ...]], str]] = {
    "sound": (lambda s, y, g: (s, y, g), ""),
    "no gains": (lambda s, y, g: (s, y, None), ""),
    "gains 6 dB too low": (lambda s, y, g: (s, 2 * y, g), "Multiplied"),
    "gains 140 dB too low": (lambda s, y, g: (s, 1e7 * y, g), "Multiplied"),
    "amplitudes for gains": (lambda s, y, g: (s, y, g.sqrt()), "amplitudes"),
    "gains in another order": (lambda s, y, g: (s, y, g.flip(0)), "another order"),
    "pilots saved as A'": (lambda s, y, g: (s.mH, y, g), "Conjugated"),
    "[Re; Im] as rows": (lambda s, y, g: (stacked(s), stacked(y), g), "--stacked-parts"),
    "wrong pilots": (lambda s, y, g: (s.roll(1, 0), y, g), "wrong pilots"),
}


def rates(active: Tensor, truth: Tensor) -> tuple[float, float]:
    return float((~active)[truth].float().mean()), float(active[~truth].float().mean())


def detect(saved: tuple[Any, ...], *flags: str) -> tuple[str, dict[str, Tensor]]:
    named = zip(("pilots", "received", "path_gain"), saved, strict=True)
    arrays = {name: value.resolve_conj().numpy() for name, value in named if value is not None}
    with tempfile.TemporaryDirectory() as folder:
        source, target, printed = Path(folder, "in.npz"), Path(folder, "out.npz"), io.StringIO()
        np.savez(source, **arrays)
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            main(["detect", str(source), "-o", str(target), "--device", "cpu", *flags])
        with np.load(target) as out:
            return printed.getvalue(), {name: torch.as_tensor(out[name]) for name in out}


def verdicts() -> None:
    print("| capture | cause named | warnings | P_MD | P_FA |")
    for name, (spoil, cause) in SPOILERS.items():
        rows = []
        for seed, fields in enumerate(2 * CELLS, SEED):
            scenario = Scenario(devices=400, blocks=6, **fields)
            pilots = scenario.make_pilots(seed)
            draw = scenario.sample(pilots, 1, seed)
            printed, out = detect(spoil(pilots, draw.received[0], draw.path_gain[0].double()))
            rows.append((cause in printed, "warning:" in printed, *rates(out["active"], draw.active[0])))
        named, warned, missed, alarms = np.array(rows).T
        counts = f"{int(named.sum()) if cause else ''} | {int(warned.sum())}"
        print(f"| {name} | {counts} | {missed.mean():.3f} | {alarms.mean():.3f} |")


def misses() -> None:
    print("| L | M | edge SNR | MMSE | mixture | soft threshold |")
    for length, antennas, snr in [
        *((length, 2, None) for length in (70, 110, 130, 220)),
        *((250, 2, snr) for snr in (-20, -10)),
        (170, 1, None),
        (50, 16, None),
        (80, 16, None),
        (60, 64, None),
    ]:
        scenario = Scenario(1000, length, antennas, blocks=4, snr_db=snr)
        pilots = scenario.make_pilots(SEED)
        draw, cells = scenario.sample(pilots, 4, SEED), []
        for denoiser in (MMSEDenoiser(), MixtureDenoiser(), SoftThresholdDenoiser()):
            net = SIAMP(pilots, denoiser, scenario.activity, detector="calibrated")
            result = net(draw.received, draw.path_gain if denoiser.needs_path_gain else None)
            assert result.missed is not None
            cells.append(f"{result.missed.mean():.2f} / {rates(result.active, draw.active)[0]:.2f}")
        print(f"| {length} | {antennas} | {snr or ''} | {' | '.join(cells)} |")


def false_alarms() -> None:
    def row(label: str, net: SIAMP, scenario: Scenario, all_blocks: bool) -> None:
        draw, cells = scenario.sample(net.pilots, 4, SEED), []
        for detector in ("energy", "calibrated"):
            net.detector = detector  # type: ignore[assignment]
            result = net(draw.received, draw.path_gain if net.denoiser.needs_path_gain else None)
            kept = result.converged | all_blocks
            missed, alarms = rates(result.active[kept], draw.active[kept])
            cells.append(f"{alarms:.4f} ({missed:.3f})")
        print(f"| {label} | {int(kept.sum())} | {' | '.join(cells)} |")

    print("| receiver | blocks | energy | calibrated |")
    for kind, sizes in (
        (MMSEDenoiser, ((200, 1), (150, 2), (120, 4), (100, 16), (100, 64))),
        (MixtureDenoiser, ((150, 2), (200, 16), (200, 64))),
        (SoftThresholdDenoiser, ((250, 2), (250, 64))),
    ):
        for length, antennas in sizes:
            scenario = Scenario(1000, length, antennas, blocks=4)
            net = SIAMP(scenario.make_pilots(SEED), kind(), scenario.activity)
            row(f"{kind.__name__}, L = {length}, M = {antennas}", net, scenario, False)
    for name in preset_names("models", SUFFIX):
        model = describe_model(name)
        scenario = Scenario(**model["scenario"])
        row(
            name,
            pretrained(name, None if model["own_pilots"] else scenario.make_pilots(SEED)),
            scenario,
            True,
        )


def precision() -> None:
    for snr in (None, 120):
        scenario = Scenario(pilot_length=300, blocks=40, snr_db=snr)
        pilots = scenario.make_pilots(SEED, dtype=torch.complex128)
        draw = scenario.sample(pilots, 1, SEED)
        for choice in 2 * ("double", "single"):
            start = time.process_time()
            _, out = detect((pilots, draw.received[0], draw.path_gain[0]), "--precision", choice)
            seconds, truth = time.process_time() - start, draw.channels[0]
            error = (
                20 * ((out["channels"] - truth).norm(dim=(1, 2)) / truth.norm(dim=(1, 2))).log10().median()
            )
            missed, alarms = rates(out["active"], draw.active[0])
            print(f"{snr}, {choice}: {seconds:.1f} s, {error:.1f} dB, P_MD {missed:.4f}, P_FA {alarms:.4f}")


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    tables = {"verdicts": verdicts, "misses": misses, "false-alarms": false_alarms, "precision": precision}
    for choice in sys.argv[1:] or tables:
        tables[choice]()
