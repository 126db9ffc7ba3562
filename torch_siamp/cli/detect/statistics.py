"""The activity chain: from flags, from a trace, or learned from the signal with any missing gains."""

import warnings
from argparse import Namespace
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from ..._checks import check_count
from ...activity import MarkovActivity
from ...io import load_trace
from ...learning import ROUNDS, Statistics, learn_statistics
from ...network import SIAMP
from ...side_information import RecurrentPredictor
from ..messages import say
from ..options import check_size
from .source import Source

# A generous count of the channel-sized arrays that a block needs while it runs.
_WORKING_ARRAYS = 32


def flagged_activity(arguments: Namespace) -> MarkovActivity | None:
    flags = {"rate": arguments.activity_rate, "persistence": arguments.persistence}
    given = {name: value for name, value in flags.items() if value is not None}
    if bool(given) + arguments.learn + bool(arguments.trace) > 1:
        raise ValueError("give only one of --learn, --trace, and --activity-rate with --persistence")
    if not arguments.trace and (arguments.block_duration, arguments.first_index) != (None, None):
        raise ValueError("--block-duration and --first-index describe a --trace; add one")
    return MarkovActivity(**given) if given else None


def fit_trace(arguments: Namespace, devices: int) -> tuple[MarkovActivity, Any]:
    """The chain, and the recurrent predictor if that is the side information."""
    flags = {name: getattr(arguments, name) for name in ("block_duration", "first_index", "max_gb")}
    with warnings.catch_warnings(record=True) as choices:  # They only say how it was read.
        warnings.simplefilter("always")
        trace, per_device = load_trace(arguments.trace, devices=devices, **flags), not arguments.shared
    for choice in choices:
        say(choice.message, "note")
    activity = MarkovActivity.fit(trace, per_device=per_device)
    say(f"Fitted {describe(activity)}.")
    if arguments.side_information != "recurrent":
        return activity, None
    with tqdm(desc="fitting the predictor", unit=" steps", disable=None, leave=False) as bar:
        predictor = RecurrentPredictor.fit(trace, activity, per_device=per_device, progress=bar.update)
    say(f"Fitted the recurrent predictor to {len(trace)} blocks.")
    return activity, predictor


def learn(
    source: Source, net: SIAMP, activity: MarkovActivity | None, gain: Tensor | None, arguments: Namespace
) -> Statistics:
    check_count("--learn-blocks", arguments.learn_blocks)
    check_memory(source, arguments.learn_blocks, arguments, "lower --learn-blocks")
    received = source.read(0, arguments.learn_blocks)
    with tqdm(total=ROUNDS, desc="learning", unit=" rounds", disable=None, leave=False) as bar:
        learned = learn_statistics(
            net.pilots,
            received,
            gain,
            activity=activity,
            per_device=not arguments.shared,
            progress=bar.update,
            field=source.field,
        )
    if activity is None:
        say(f"Learned from {len(received)} blocks: {describe(learned.activity)}.")
    if gain is None:
        decibels = 10 * learned.path_gain.cpu().log10()
        say(
            f"Learned path gains, since the file has none that fit: median {decibels.median():.1f} dB, from "
            f"{decibels.min():.1f} to {decibels.max():.1f} dB."
        )
    return learned


def check_memory(source: Source, blocks: int, arguments: Namespace, fix: str) -> None:
    block = source.pilots.itemsize * source.pilots.shape[1] * source.capture.antennas
    check_size(
        "the receiver", _WORKING_ARRAYS * min(blocks, source.num_blocks) * block, arguments.max_gb, fix
    )


def describe(activity: MarkovActivity) -> str:
    def spread(values: Tensor) -> str:
        each = f" (by device, {values.min():.3f} to {values.max():.3f})" if values.ndim else ""
        return f"{values.mean():.3f}{each}"

    return f"activity rate {spread(activity.rate)} and persistence {spread(activity.persistence)}"
