"""`siamp detect`: read a recording, check it, build the receiver, run it, and judge the result."""

from argparse import Namespace
from pathlib import Path

import torch
from tqdm.auto import tqdm

from ...evaluation.workers import choose_device
from ...io import load_capture
from ...io.arrays import ArrayWriter
from ...io.atomic import check_output
from ...io.model_file import SUFFIX
from ...io.models import save_model
from ...learning import GainTally
from ..messages import Remarks, say
from .receiver import Planner, Setup
from .report import Report
from .source import Source, read_trials

_READER_FLAGS = (
    "pilots_name",
    "received_name",
    "gain_name",
    "antennas",
    "gain_db",
    "stacked_parts",
    "max_gb",
)


@torch.no_grad()
def run(arguments: Namespace) -> None:
    plot = Path(arguments.out).with_suffix(".png") if arguments.plot is True else arguments.plot
    inputs = [arguments.input, arguments.trace, arguments.model]
    for path, suffixes in (
        (arguments.out, (".npz", ".mat")),
        (plot, (".png", ".pdf", ".svg")),
        (arguments.save_model, (SUFFIX,)),
    ):
        if path is not None:
            check_output(path, inputs=inputs, suffixes=suffixes)
    device, remarks = choose_device(arguments.device), Remarks()
    planner = Planner(arguments, remarks)
    flags = {name: getattr(arguments, name) for name in _READER_FLAGS}

    with load_capture(arguments.input, default_pilots=planner.own_pilots, **flags) as capture:
        blocks, trials = capture.num_blocks, capture.num_trials
        report = Report(blocks, trials, remarks, with_raster=plot is not None)
        with ArrayWriter(arguments.out, blocks, trials) as writer:
            sources = read_trials(capture, arguments, planner.field, device, remarks)
            for source in tqdm(sources, total=trials, unit=" trials", disable=trials == 1 or None):
                setup = planner.setup(source)
                _detect(source, setup, writer, report, quiet=trials > 1)
    remarks.sum_up(trials)
    report.print()
    say(f"Wrote {arguments.out}.")
    if arguments.save_model:
        save_model(setup.net, arguments.save_model)
        say(f"Wrote {arguments.save_model}; --model runs it again.")
    if plot:
        from .plot import plot_report  # matplotlib takes a while to import

        plot_report(report, plot, Path(arguments.input).name)
        say(f"Wrote {plot}.")


def _detect(source: Source, setup: Setup, writer: ArrayWriter, report: Report, quiet: bool) -> None:
    net, gain = setup.net, setup.path_gain
    tally = GainTally() if gain is None and net.denoiser.has_likelihood else None
    with tqdm(total=source.num_blocks, unit=" blocks", disable=quiet or None) as bar:
        for result in net.stream(source.chunks(), gain):
            result = result.to("cpu")
            writer.append(
                **{name: value.numpy() for name, value in vars(result).items() if value is not None}
            )
            report.add(source, result)
            if tally:
                tally.add(result)
            bar.update(len(result.converged))
    used = {
        "activity_rate": net.activity.rate,
        "persistence": net.activity.persistence,
        "path_gain": tally.path_gain() if tally else gain,
    }
    constants = {name: value.cpu().numpy() for name, value in used.items() if value is not None}
    writer.constant(**constants, gain_factor=setup.gain_factor)
    report.judge(source, setup)
