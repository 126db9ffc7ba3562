"""`siamp detect`."""

import sys
import warnings
from argparse import Namespace
from dataclasses import fields

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._checks import check_count
from ..activity import MarkovActivity
from ..evaluation.receivers import Receiver
from ..evaluation.workers import choose_device
from ..io import Capture, load_capture, load_trace
from ..io.arrays import ArrayWriter
from ..io.atomic import check_output
from ..io.models import describe_model
from ..learning import ROUNDS, learn_statistics
from ..network import SIAMP
from .options import check_size

_READER_FLAGS = ("pilots_name", "received_name", "gain_name", "antennas", "gain_db", "max_gb")
# Blocks read at a time, and a generous count of the channel-sized arrays that a block needs while it runs.
_CHUNK, _WORKING_ARRAYS = 16, 32


@torch.no_grad()
def run(arguments: Namespace) -> None:
    check_output(
        arguments.out, inputs=[arguments.input, arguments.trace, arguments.model], suffixes=(".npz", ".mat")
    )
    device = choose_device(arguments.device)
    settings = {field.name: getattr(arguments, field.name, None) for field in fields(Receiver)} | {
        "learn": None
    }
    receiver = Receiver(**{name: value for name, value in settings.items() if value is not None})
    activity = _given_activity(arguments)
    with load_capture(
        arguments.input, **{name: getattr(arguments, name) for name in _READER_FLAGS}
    ) as capture:
        for note in capture.notes:
            print(f"note: {note}", file=sys.stderr)
        pilots = torch.as_tensor(capture.pilots, device=device)
        if activity is not None and activity.rate.shape not in ((), pilots.shape[1:]):
            raise ValueError(
                f"--trace has {len(activity.rate)} devices, but the pilots have {pilots.shape[1]}"
            )
        net = receiver.build(pilots, activity)
        if net.needs_truth:
            raise ValueError(
                "this side information needs the true activity; choose another --side-information"
            )
        trained_on = describe_model(receiver.model)["scenario"] if receiver.model else None
        if trained_on and trained_on["antennas"] != capture.antennas:
            warnings.warn(
                f"the model was trained for M = {trained_on['antennas']}, not {capture.antennas}",
                stacklevel=1,
            )
        _check_memory(capture, net.window if net.side_information.smooths else 1, arguments, "lower --window")
        gain = None if capture.path_gain is None else torch.as_tensor(capture.path_gain, device=device)
        learning = arguments.learn or (gain is None and net.denoiser.needs_path_gain)
        if arguments.shared and not (learning or arguments.trace):
            raise ValueError("--shared goes with --learn or --trace; add one of them")
        if learning:
            activity, gain = _learn(capture, net, activity, gain, arguments)
            net = receiver.build(pilots, activity)
        elif activity is None and net.side_information != "none":
            hint = "set --activity-rate and --persistence, or --learn them"
            print(f"note: assuming {_describe(net.activity)}; {hint}", file=sys.stderr)
        _detect(capture, net, gain, arguments.out)


def _given_activity(arguments: Namespace) -> MarkovActivity | None:
    flags = {"rate": arguments.activity_rate, "persistence": arguments.persistence}
    given = {name: value for name, value in flags.items() if value is not None}
    if bool(given) + arguments.learn + bool(arguments.trace) > 1:
        raise ValueError("give only one of --learn, --trace, and --activity-rate with --persistence")
    if arguments.trace:
        fitted = MarkovActivity.fit(
            load_trace(arguments.trace, max_gb=arguments.max_gb), per_device=not arguments.shared
        )
        print(f"Fitted {_describe(fitted)}.")
        return fitted
    return MarkovActivity(**given) if given else None


def _learn(
    capture: Capture, net: SIAMP, activity: MarkovActivity | None, gain: Tensor | None, arguments: Namespace
) -> tuple[MarkovActivity, Tensor]:
    check_count("--learn-blocks", arguments.learn_blocks)
    _check_memory(capture, arguments.learn_blocks, arguments, "lower --learn-blocks")
    received = capture.read(0, arguments.learn_blocks)
    with tqdm(total=ROUNDS, desc="learning", unit=" rounds", disable=None) as bar:
        learned = learn_statistics(
            net.pilots,
            received,
            gain,
            activity=activity,
            per_device=not arguments.shared,
            progress=bar.update,
        )
    if activity is None:
        print(f"Learned from {len(received)} blocks: {_describe(learned.activity)}.")
    if gain is None:
        decibels = 10 * learned.path_gain.log10()
        print(
            f"Learned path gains, since the file has none: median {decibels.median():.1f} dB, from "
            f"{decibels.min():.1f} to {decibels.max():.1f} dB."
        )
    return learned.activity, learned.path_gain


def _detect(capture: Capture, net: SIAMP, gain: Tensor | None, out: str) -> None:
    blocks = capture.num_blocks
    chunks = (capture.read(start, start + _CHUNK) for start in range(0, blocks, _CHUNK))
    counts = dict.fromkeys(("active", "converged", "diverged"), 0)
    with ArrayWriter(out, blocks) as writer, tqdm(total=blocks, unit=" blocks", disable=None) as bar:
        used = {
            "activity_rate": net.activity.rate,
            "persistence": net.activity.persistence,
            "path_gain": gain,
        }
        writer.constant(**{name: value.cpu().numpy() for name, value in used.items() if value is not None})
        for result in net.stream(chunks, gain):
            arrays = {name: value.cpu().numpy() for name, value in vars(result).items() if value is not None}
            writer.append(**arrays)
            counts = {name: count + int(arrays[name].sum()) for name, count in counts.items()}
            bar.update(len(result.converged))
    length, devices = net.pilots.shape
    print(
        f"J = {blocks}, N = {devices}, L = {length}, M = {capture.antennas}: "
        f"{counts['active'] / blocks:.1f} devices active a block."
    )
    if counts["converged"] < blocks:
        print(
            f"{blocks - counts['converged']} of {blocks} blocks were still moving, stalled or diverged "
            f"({counts['diverged']} diverged); see `converged`."
        )
    print(f"Wrote {out}.")


def _check_memory(capture: Capture, blocks: int, arguments: Namespace, fix: str) -> None:
    block = capture.pilots.itemsize * capture.pilots.shape[1] * capture.antennas
    check_size(
        "the receiver", _WORKING_ARRAYS * min(blocks, capture.num_blocks) * block, arguments.max_gb, fix
    )


def _describe(activity: MarkovActivity) -> str:
    def spread(values: Tensor) -> str:
        each = f" (by device, {values.min():.3f} to {values.max():.3f})" if values.ndim else ""
        return f"{values.mean():.3f}{each}"

    return f"activity rate {spread(activity.rate)} and persistence {spread(activity.persistence)}"
