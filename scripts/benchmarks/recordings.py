"""The figures of docs/recordings.md. Name one table, and perhaps its arguments:

python recordings.py faults COUNT [NAME ...]   captures of each kind, from the simulator
python recordings.py sound [SEEDS]             how often a sound recording is repaired
python recordings.py alarms SEEDS              when `detect` warns of false alarms, beside the true P_FA
python recordings.py regimes COUNT [NAME ...]  the choice, beside each regime's best causal receiver
python recordings.py misses                    the receiver's own estimate of misses
python recordings.py files FILE ...            your captures that hold `true_active`
python recordings.py traffic FILE TRACE        a capture of a trace's last blocks, told the earlier ones
python recordings.py speed PYTHON              the command, beside that of another environment
"""

import math
import re
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_siamp import SIAMP, MixtureDenoiser, MMSEDenoiser, Scenario, SoftThresholdDenoiser, detect
from torch_siamp.cli import main
from torch_siamp.diagnostics import check_antennas, find_interference
from torch_siamp.evaluation import Experiment, Receiver, missed_detection
from torch_siamp.evaluation.receivers import prepare
from torch_siamp.evaluation.regimes import REGIMES
from torch_siamp.io import load_capture, load_trace

SEED = 2000
CELL: dict[str, Any] = {"devices": 400, "pilot_length": 80, "antennas": 4, "blocks": 8}
OFFSETS = {"antennas": 2, "frequency_offset_hz": 320}
STATIC = {"time_correlation": 0.9999, "persistence": 0.999}


def rms(received: Tensor) -> Tensor:
    return received.abs().square().mean().sqrt()


def with_tones(received: Tensor, *decibels: float) -> Tensor:
    """Tones at random frequencies, so far above the signal, with another phase in each block and antenna."""
    level, (blocks, length, antennas) = rms(received), received.shape
    for power in decibels:
        cycles = torch.rand(()) * torch.arange(length).unsqueeze(1) + torch.rand(blocks, 1, antennas)
        received = received + level * 10 ** (power / 20) * torch.exp(2j * math.pi * cycles)
    return received


def unsigned(received: Tensor) -> Tensor:
    parts = torch.view_as_real(received)
    return torch.view_as_complex((parts / parts.abs().max() * 2047).round() + 2048)


def late(received: Tensor) -> Tensor:
    received, delay = received.clone(), int(torch.randint(1, 4, ()))
    received[:, :, -1] = torch.nn.functional.pad(received[:, :-delay, -1], (delay, 0))
    return received


def dead(received: Tensor) -> Tensor:
    noise = 1e-3 * received.abs().mean() * torch.randn_like(received[..., :1])
    return torch.cat([noise, received[..., 1:]], -1)


def noisy(received: Tensor) -> Tensor:
    noise = 0.3 * rms(received) * torch.randn_like(received[..., :1])
    return torch.cat([received[..., :1] + noise, received[..., 1:]], -1)


def jammed(received: Tensor) -> Tensor:
    """Noise from one direction, 25 dB below the signal."""
    direction = torch.exp(2j * math.pi * torch.rand(()) * torch.arange(received.shape[-1]))
    return received + 0.056 * rms(received) * torch.randn_like(received[..., :1]) * direction


def with_lost_symbols(received: Tensor) -> Tensor:
    return received.index_fill(1, torch.randint(received.shape[1], (3,)), 0)


def with_a_spur(received: Tensor) -> Tensor:
    spur = rms(received) * torch.randn_like(received[:, :1])
    return received.index_add(1, torch.randint(received.shape[1], (1,)), spur)


def clipped(received: Tensor) -> Tensor:
    parts = torch.view_as_real(received)
    return torch.view_as_complex(parts.clamp(-2 * parts.std(), 2 * parts.std()))


# The scenario's fields, what happens to the signal, and what the notes must say.
FAULTS: dict[str, tuple[dict[str, Any], Callable[[Tensor], Tensor], str]] = {
    "sound": ({}, torch.clone, ""),
    "DC offset": ({}, lambda y: y + 0.3 * rms(y), "a DC offset"),
    "unsigned samples": ({}, unsigned, "a DC offset"),
    "one tone": ({}, lambda y: with_tones(y, -14), "a tone"),
    "three tones": ({}, lambda y: with_tones(y, 10, -10, -30), "tones"),
    "three tones, equal gains": ({"equal_gains": True}, lambda y: with_tones(y, 10, 0, -10), "tones"),
    "late antenna": ({}, late, "late"),
    "late antenna, equal gains": ({"equal_gains": True}, late, "late"),
    "lost symbols": ({}, with_lost_symbols, "Left out sym"),
    "dead antenna": ({}, dead, "dead"),
    "noisy antenna": ({}, noisy, "noisier"),
    "frequency offsets": (OFFSETS, torch.clone, "Chose offsets"),
    "frequency offsets, unsigned": (OFFSETS, unsigned, "Chose offsets"),
    "frequency offsets, three tones": (OFFSETS, lambda y: with_tones(y, 10, -10, -30), "Chose offsets"),
    "frequency offsets, lost symbols": (OFFSETS, with_lost_symbols, "Chose offsets"),
    "random phases": (
        {"pilot_length": 42, "blocks": 30, "still_share": 1, "random_phase": True},
        torch.clone,
        "Chose tracking",
    ),
    "crowded array": ({"pilot_length": 32, "antennas": 64, "blocks": 4}, torch.clone, "Chose covariance"),
    "cell-free": (
        {"pilot_length": 24, "antennas": 16, "access_points": 16, "cell_size": 1000},
        torch.clone,
        "",
    ),
}
SOUND: list[dict[str, Any]] = [
    {"pilots": pilots, "pilot_length": 59} | traffic
    for pilots in ("gaussian", "qpsk", "zadoff_chu", "dft", "coupled")
    for traffic in ({}, {"equal_gains": True}, STATIC, STATIC | {"activity_rate": 0.005, "antennas": 1})
] + [
    {"field": "real"} | STATIC,
    {"condition_number": 100},
    {"snr_db": -15},
    {"pilot_length": 24, "antennas": 16},
]


def rates(active: Tensor, truth: Tensor) -> str:
    return f"{(~active)[truth].float().mean():.4f} | {active[~truth].float().mean():.4f}"


def faults(count: str, *names: str) -> None:
    print("| capture | cause named | P_MD as stored | P_MD | worst P_MD | P_FA |")
    for name in names or FAULTS:
        (fields, spoil, cause), rows = FAULTS[name], []
        scenario = Scenario(**CELL | fields)
        for seed in range(SEED, SEED + int(count)):
            torch.manual_seed(seed)
            pilots, half = scenario.make_pilots(seed), scenario.blocks // 2
            draw = scenario.sample(pilots, 1, seed)
            received, truth = spoil(draw.received[0]), draw.active[0, half:]
            known = {key: value[0] for key, value in draw.keywords().items()}
            result, notes, _ = detect(received, pilots, **known)
            plain = SIAMP(
                pilots, MMSEDenoiser(), scenario.activity, side_information="filter", detector="score"
            )
            runs = (plain(received, draw.path_gain[0]).active, result.active)
            missed = [(~active[half:])[truth].float().mean() for active in runs]
            rows.append((cause in " ".join(notes), *missed, result.active[half:][~truth].float().mean()))
        named, before, after, alarms = np.array(rows).T
        figures = f"{before.mean():.3f} | {after.mean():.3f} | {after.max():.3f} | {alarms.mean():.4f}"
        print(f"| {name} | {int(named.sum()) if cause else ''} | {figures} |", flush=True)


def sound(seeds: str = "10") -> None:
    touched = 0
    for index, fields in enumerate(SOUND):
        scenario = Scenario(**CELL | dict[str, Any](devices=300, antennas=3) | fields)
        for seed in range(SEED + 100 * index, SEED + 100 * index + int(seeds)):
            pilots = scenario.make_pilots(seed)
            received = scenario.sample(pilots, 1, seed).received[0]
            found = find_interference(pilots, received, field=scenario.field)
            delays = check_antennas(pilots, received, field=scenario.field).delays
            if found.frequencies or set(delays) != {0}:
                touched += 1
                print(fields, seed, found, delays, flush=True)
    print(f"{touched} of {len(SOUND) * int(seeds)} sound recordings would be repaired.")


def alarms(seeds: str) -> None:
    spoilt = [({"antennas": m}, spoil) for m in (4, 16) for spoil in (jammed, with_a_spur, clipped)]
    cases = [(fields, torch.clone) for fields in SOUND] + spoilt * 4
    rows = []
    for index, (fields, spoil) in enumerate(cases):
        scenario = Scenario(**CELL | fields)
        for seed in range(SEED + 100 * index, SEED + 100 * index + int(seeds)):
            torch.manual_seed(seed)
            draw = scenario.sample(pilots := scenario.make_pilots(seed), 1, seed)
            result, notes, _ = detect(spoil(draw.received[0]), pilots, draw.path_gain[0])
            rows.append((result.active[~draw.active[0]].float().mean(), "Expect a P_FA" in " ".join(notes)))
    true, warned = np.array(rows).T
    print("| true P_FA | captures | with the warning |")
    for low, high in ((0, 0.015), (0.015, 0.03), (0.03, 0.05), (0.05, 1)):
        among = (low <= true) & (true < high)
        print(f"| {low} to {high} | {among.sum()} | {warned[among].sum():.0f} |")


def regimes(count: str, *names: str) -> None:
    print("| regime | best causal receiver | its P_MD | P_MD of detect | P_FA of detect | choices |")
    for name in names or REGIMES:
        experiment = Experiment.load(f"regime-{name}")
        scenario, counted = experiment.scenario_at({}), slice(experiment.first_block - 1, None)
        pilots = scenario.make_pilots(SEED)
        draw, scores = scenario.sample(pilots, int(count), SEED), {}
        draw = draw if experiment.known_gains else replace(draw, path_gain=None)  # type: ignore[arg-type]
        for label, receiver in experiment.receivers.items():
            # The others never lead in `siamp compare`, and covariance fitting is slow with few antennas.
            if not isinstance(receiver, Receiver):
                continue
            causal = receiver.side_information in ("filter", "track")
            if (
                causal
                and receiver.known_gains
                and (receiver.iteration != "covariance" or scenario.antennas > 2)
            ):
                score = prepare(receiver, scenario, pilots)(draw, False).score
                scores[label] = missed_detection(score[:, counted], draw.active[:, counted])
        depth = {"layers": 10} if name == "few-layers" else {}
        result, notes, _ = detect(draw.received, pilots, **draw.keywords(), **depth)
        active, choices = result.active, re.findall(r"choosing (.*?) holds for (\d+)", " ".join(notes))
        best, found = min(scores, key=scores.__getitem__), rates(active[:, counted], draw.active[:, counted])
        print(
            f"| {name} | {best} | {scores[best]:.4f} | {found} | {', '.join(map(': '.join, choices))} |",
            flush=True,
        )


def misses() -> None:
    print("| L | M | edge SNR | denoiser | estimated | true P_MD | P_FA |")
    for length, antennas, snr in (
        (70, 2, None),
        (110, 2, None),
        (130, 2, None),
        (250, 2, -20),
        (80, 16, None),
    ):
        scenario = Scenario(1000, length, antennas, blocks=4, snr_db=snr)
        pilots = scenario.make_pilots(SEED)
        draw = scenario.sample(pilots, 4, SEED)
        for denoiser in (MMSEDenoiser(), MixtureDenoiser(), SoftThresholdDenoiser()):
            net = SIAMP(pilots, denoiser, scenario.activity, detector="score")
            result = net(draw.received, draw.path_gain if denoiser.needs_path_gain else None)
            figures = f"{result.missed.mean():.2f} | {rates(result.active, draw.active)}"
            print(f"| {length} | {antennas} | {snr or ''} | {type(denoiser).__name__} | {figures} |")


def command(path: str, *flags: str, first_share: float = 0.0) -> str:
    """P_MD and P_FA of `siamp detect`, after the `first_share` of the blocks."""
    with tempfile.TemporaryDirectory() as folder, load_capture(path) as capture:
        main(["detect", path, "-o", f"{folder}/out.npz", *flags])
        truth = torch.tensor(np.stack([each.read_active(0, each.num_blocks) for each in capture.trials()]))
        active = torch.tensor(np.load(f"{folder}/out.npz")["active"]).view_as(truth)
        start = int(first_share * capture.num_blocks)
        return rates(active[:, start:], truth[:, start:])


def files(*paths: str) -> None:
    rows = [f"| {Path(path).name} | {command(path, first_share=0.5)} |" for path in paths]
    print("| capture | P_MD in the second half | P_FA |", *rows, sep="\n")


def traffic(path: str, trace: str, *flags: str) -> None:
    with tempfile.TemporaryDirectory() as folder, load_capture(path) as capture:
        np.savez(earlier := f"{folder}/earlier.npz", active=load_trace(trace)[: -capture.num_blocks])
        command(path, "--trace", earlier, *flags)


def speed(other: str, length: str = "300") -> None:
    def seconds(python: str, *arguments: str) -> float:
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([python, "-m", "torch_siamp", *arguments], cwd=folder, check=True, capture_output=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before[:2])

    with tempfile.TemporaryDirectory() as folder:
        seconds(other, "simulate", "-o", "in.npz", "--set", "blocks=300", "--set", f"pilot_length={length}")
        for python in (other, sys.executable):
            print(f"{seconds(python, 'detect', 'in.npz', '-o', 'out.npz'):.1f} s with {python}", flush=True)


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    warnings.simplefilter("ignore")
    tables: list[Callable[..., None]] = [faults, sound, alarms, regimes, misses, files, traffic, speed]
    table = {each.__name__: each for each in tables}.get("".join(sys.argv[1:2])) or sys.exit(__doc__)
    table(*sys.argv[2:])
