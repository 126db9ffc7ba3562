"""`siamp check`."""

from argparse import Namespace

import torch

from ..evaluation.devices import TOLERANCE, block_seconds, cases, differences
from ..evaluation.workers import choose_device
from ..io.console import one_line
from ..pilots import native
from ..simulation import Scenario


def run(arguments: Namespace) -> None:
    device, cpu = choose_device(arguments.device), torch.device("cpu")
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
    if device == cpu:
        print("No GPU is in use, so this compares the CPU with itself; name another with --device.")
    if not native.KERNEL:
        print("The CPU kernel for small batches is missing: it needs Linux, AVX2, and gcc to install.")
    print(f"Differences between {name} and the CPU, with torch {torch.__version__}:")
    print(f"{'':32}channels gradients")
    failed = []
    for label, case in cases().items():
        try:
            found = differences(case, device)
            agrees = all(value < TOLERANCE for value in found)
            line = f"{found[0]:8.0e} {found[1]:9.0e}  {'ok' if agrees else 'DIFFERS'}"
        except (RuntimeError, TypeError) as error:  # such as an operation that the device lacks
            agrees, line = False, f"FAILS: {one_line(error)}"
        failed += [] if agrees else [label]
        print(f"{label:32}{line}", flush=True)
    if failed:
        raise ValueError(f"{name} does not agree with the CPU within {TOLERANCE:g} in: {', '.join(failed)}")
    print(f"All agree within {TOLERANCE:g}.")
    if device == cpu:
        return
    scenario = Scenario(devices=200, pilot_length=25, blocks=1) if arguments.quick else Scenario(blocks=2)
    print(f"A block of N = {scenario.devices}, L = {scenario.pilot_length}, M = 2 in 60 layers:")
    for batch in (1, 64):
        here, there = (
            block_seconds(scenario, batch, each, 1 if arguments.quick else 3) for each in (cpu, device)
        )
        print(f"batch {batch}: {1e3 * there:.3g} ms, against {1e3 * here:.3g}; speed-up {here / there:.2f}")
