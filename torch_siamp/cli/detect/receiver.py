"""The receiver for a recording: what the flags ask for, and what the file calls for where they are silent."""

import math
from argparse import Namespace
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from ...activity import MarkovActivity
from ...denoisers import MixtureDenoiser
from ...diagnostics import GainCheck, check_gains
from ...evaluation.receivers import Receiver
from ...io.models import describe_model
from ...layers import CovarianceLayer
from ...network import SIAMP
from ...side_information import RecurrentPredictor
from ..messages import Remarks
from . import statistics
from .source import Source

# From these spreads of the true gains about the given ones, they serve better as hints, and are suspect.
_LOOSE_DB, _SUSPECT_DB = 4.0, 7.0
# A rate that nobody gave is raised if the signal shows this many times as much.
_BUSIER = 1.5


@dataclass(frozen=True)
class Setup:
    """What runs on one trial.

    Attributes:
        gain_factor: by which the file's gains were multiplied.
        implied_rate: λ as the gains and the signal imply it, if they do.
    """

    net: SIAMP
    path_gain: Tensor | None
    gain_factor: float
    implied_rate: float | None


class Planner:
    """Checks the flags at once, and then gives each trial its `Setup`.

    Attributes:
        field: the one that a flag or the model sets, or None.
        own_pilots: the model's, if it has learned any.
    """

    def __init__(self, arguments: Namespace, remarks: Remarks) -> None:
        self._arguments, self._remarks = arguments, remarks
        flags = {field.name: getattr(arguments, field.name, None) for field in fields(Receiver)}
        del flags["learn"]
        receiver = Receiver(**{name: value for name, value in flags.items() if value is not None})
        self._activity = statistics.flagged_activity(arguments)
        model = describe_model(receiver.model) if receiver.model else {}
        saved, self._trained_on = model.get("settings", {}), model.get("scenario") or {}
        self.field: str | None = receiver.field or (saved.get("field", "complex") if saved else None)
        self.own_pilots = None
        if model.get("own_pilots"):
            self.own_pilots = receiver.build(None).pilots.matrix().numpy(force=True)
        papers = saved.get("detector", "energy") == "energy" and saved.get("threshold") is None
        if papers and receiver.detector is None and receiver.threshold is None:
            receiver = replace(receiver, detector="calibrated")
        if receiver.side_information == "recurrent" and not (arguments.trace or receiver.model):
            raise ValueError("recurrent side information learns from earlier activity; add --trace FILE")
        self._receiver = receiver
        self._free = receiver.denoiser is None and receiver.model is None

    def setup(self, source: Source) -> Setup:
        arguments, stored = self._arguments, source.capture.path_gain
        if arguments.trace and self._activity is None:
            self._activity, predictor = statistics.fit_trace(arguments, source.pilots.shape[1])
            self._receiver = replace(self._receiver, side_information=predictor or arguments.side_information)
        receiver = first = replace(self._receiver, field=source.field)
        activity = self._activity
        net = self._build(receiver, source, activity)

        gains = GainCheck(None if stored is None else torch.as_tensor(stored, device=source.pilots.device))
        if stored is not None and (net.denoiser.needs_path_gain or net.denoiser.has_likelihood):
            gains = self._checked_gains(net, source, gains)
        gain = gains.path_gain
        if self._free and (gain is None or gains.problem or gains.spread_db > _LOOSE_DB):
            receiver = replace(receiver, denoiser="mixture")
            if stored is None:
                self._remarks.note(
                    "The file has no path gains, so the mixture denoiser finds them as it goes."
                )

        needs_gain = receiver is first and net.denoiser.needs_path_gain
        learning = arguments.learn or (
            gain is None and needs_gain and not net.side_information.gives_path_gain
        )
        if arguments.shared and not (learning or arguments.trace):
            raise ValueError("--shared goes with --learn or --trace; add one of them")
        if learning:
            learned = statistics.learn(source, net, activity, gain, arguments)
            activity, gain = learned.activity, learned.path_gain
        elif activity is None:
            activity = self._assumed(net, gains)
        if receiver is not first or activity is not self._activity:
            net = self._build(receiver, source, activity)
        self._advise(net, source)
        return Setup(net, gain, gains.factor, gains.activity_rate)

    def _build(self, receiver: Receiver, source: Source, activity: MarkovActivity | None) -> SIAMP:
        try:
            net = receiver.build(source.pilots, activity)
        except ValueError as error:
            raise ValueError(
                str(error).replace("leave pilots out", "leave them out of the capture")
            ) from None
        if net.needs_truth:
            raise ValueError(
                "this side information needs the true activity; choose another --side-information"
            )
        blocks = net.window if net.side_information.smooths else 1
        statistics.check_memory(source, blocks, self._arguments, "lower --window")
        return net

    def _assumed(self, net: SIAMP, gains: GainCheck) -> MarkovActivity | None:
        """None for the network's own chain; or, if the signal is busier, one with the same memory."""
        hint, implied = "set --activity-rate and --persistence, or --learn them", gains.activity_rate or 0
        if isinstance(net.side_information, RecurrentPredictor):  # It needs the chain it was saved with.
            return None
        if self._receiver.model or gains.problem or implied < _BUSIER * float(net.activity.rate.mean()):
            if net.side_information != "none":
                self._remarks.note(f"assuming {statistics.describe(net.activity)}; {hint}")
            return None
        rate, persistence = float(net.activity.rate), float(net.activity.persistence)
        busier = MarkovActivity(implied, 1 - (1 - persistence) * (1 - implied) / (1 - rate))
        self._remarks.note(
            f"assuming {statistics.describe(busier)}, as the signal is busy; {hint}", "the load"
        )
        return busier

    def _advise(self, net: SIAMP, source: Source) -> None:
        (length, devices), antennas = source.pilots.shape, source.capture.antennas
        if self._trained_on.get("antennas", antennas) != antennas:
            self._remarks.warn(
                f"the model was trained for M = {self._trained_on['antennas']}, not {antennas}"
            )
        active = float(net.activity.rate.mean()) * devices
        open_choice = self._receiver.iteration in (None, "auto") and not self._receiver.model
        if open_choice and CovarianceLayer.suits_load(length, antennas, active):
            self._remarks.note(
                f"With about {active:.0f} devices active on {length} pilot symbols at {antennas} antennas, "
                "--iteration covariance should miss fewer.",
                "covariance fitting",
            )

    def _checked_gains(self, net: SIAMP, source: Source, stored: GainCheck) -> GainCheck:
        if self._arguments.as_stored or source.sample is None:
            return stored
        rate, remarks = float(net.activity.rate.mean()), self._remarks
        found = check_gains(
            source.pilots, source.sample, stored.path_gain, activity_rate=rate, field=source.field
        )
        if found.problem:
            outcome = "do without them" if found.path_gain is None else "use that power"
            remarks.warn(
                f"the path gains do not fit the signal: {found.problem}. The results {outcome}; --as-stored "
                "keeps them as they are",
                "gains that do not fit",
            )
            return replace(found, factor=math.nan)
        if found.factor != 1:
            remarks.note(
                f"Multiplied the path gains by {found.factor:.3g} ({10 * math.log10(found.factor):+.1f} dB) "
                "to fit the signal, as a transmit power or a normalisation would; --as-stored keeps them.",
                "the gains' scale",
            )
        if found.spread_db > _LOOSE_DB and not self._trained_on.get("shadowing_db"):
            hinted = self._free or isinstance(net.denoiser, MixtureDenoiser)
            outcome = (
                "the mixture denoiser takes them as hints" if hinted else "--denoiser mixture suits that"
            )
            suspect = found.spread_db > _SUSPECT_DB
            cause = "shadowing" + ", or another order of devices" * suspect
            (remarks.warn if suspect else remarks.note)(
                f"the path gains are off by about {found.spread_db:.0f} dB a device, as with {cause}; "
                + outcome,
                "rough gains",
            )
        return found
