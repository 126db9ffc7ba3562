"""`siamp simulate`."""

import json
from argparse import Namespace
from dataclasses import asdict, replace

from ..evaluation.workers import choose_device
from ..io import load_trace
from ..io.arrays import ArrayWriter
from ..io.atomic import check_output
from ..pilots import Pilots
from ..simulation import Scenario
from .options import check_size, draw_size, parse_changes


def run(arguments: Namespace) -> None:
    check_output(arguments.out, inputs=[arguments.scenario, arguments.trace], suffixes=(".npz", ".mat"))
    scenario = Scenario.load(arguments.scenario, **parse_changes(arguments.changes))
    trace = None
    if arguments.trace:
        trace = load_trace(arguments.trace, max_gb=arguments.max_gb)
        scenario = replace(scenario, blocks=trace.shape[0], devices=trace.shape[1])
    size = draw_size(
        replace(scenario, pilots="gaussian"), 1, copies=4
    )  # the file holds any pilots as a matrix
    check_size("these draws", size, arguments.max_gb, "simulate fewer blocks or devices")

    pilots = scenario.make_pilots(arguments.seed, device=choose_device(arguments.device))
    draw = scenario.sample(pilots, 1, arguments.seed, active=trace)
    with ArrayWriter(arguments.out, scenario.blocks) as writer:
        writer.constant(
            pilots=(pilots.matrix() if isinstance(pilots, Pilots) else pilots).cpu().numpy(),
            path_gain=draw.path_gain[0].double().cpu().numpy(),
            true_noise_variance=draw.noise_variance,
            scenario=json.dumps(asdict(scenario)),
            seed=arguments.seed,
        )
        per_block = {"received": draw.received, "true_channels": draw.channels, "true_active": draw.active}
        writer.append(**{name: values[0].cpu().numpy() for name, values in per_block.items()})
    print(
        f"Wrote {arguments.out}: J = {scenario.blocks}, N = {scenario.devices}, L = {scenario.pilot_length}, "
        f"M = {scenario.antennas}."
    )
