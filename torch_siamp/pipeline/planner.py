"""The receiver for a recording: what the user asks for, and what the recording calls for otherwise."""

import math
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from ..activity import MarkovActivity
from ..denoisers import MixtureDenoiser
from ..diagnostics import GainCheck, check_gains
from ..evaluation.receivers import Receiver
from ..io.models import describe_model
from ..layers import OffsetLayer
from ..network import SIAMP
from ..side_information import RecurrentPredictor
from . import statistics
from .choice import cheapest, choose
from .options import Notes, Options
from .residual import with_noise_of_each, with_tones_revised
from .source import Source, mean_gain, prepare

# From these spreads of the true gains about the given ones, they serve better as hints, and are suspect.
_LOOSE_DB, _SUSPECT_DB = 4.0, 7.0
# A rate that nobody gave is raised if the signal shows this many times as much.
_BUSIER = 1.5


@dataclass(frozen=True)
class Plan:
    """What runs on one trial.

    Attributes:
        known: the keywords that `net` is called with, such as `path_gain`.
        gains: how the given gains fit the signal. Its `factor` is NaN if they do not.
    """

    source: Source
    net: SIAMP
    known: dict[str, Tensor]
    gains: GainCheck


class Planner:
    """Gives each trial of a recording its `Plan`.

    Attributes:
        own_pilots: the model's, if it has learned any.
    """

    def __init__(self, options: Options, notes: Notes) -> None:
        receiver = options.receiver
        model = describe_model(receiver.model) if receiver.model else {}
        saved, self._trained_on = model.get("settings", {}), model.get("scenario") or {}
        self.own_pilots = None
        if model.get("own_pilots"):
            self.own_pilots = receiver.build(None).pilots.matrix().numpy(force=True)
        if saved and not receiver.field:
            receiver = replace(receiver, field=saved.get("field", "complex"))
        papers = saved.get("detector", "energy") == "energy" and saved.get("threshold") is None
        if papers and receiver.detector is None and receiver.threshold is None:
            receiver = replace(receiver, detector="score")
        chain = {"rate": options.activity_rate, "persistence": options.persistence}
        chain = {name: value for name, value in chain.items() if value is not None}
        self._activity = MarkovActivity(**chain) if chain else None
        self._options, self._notes, self._receiver = replace(options, receiver=receiver), notes, receiver
        self._free = receiver.denoiser is None and receiver.model is None
        self._first: Source | None = None

    def plan(self, source: Source) -> Plan:
        options, notes = self._options, self._notes
        source = prepare(source, options, notes, self._first, fixed=self.own_pilots is not None)
        self._first = self._first or source
        if options.trace is not None and self._activity is None:
            self._activity, predictor = statistics.fit_trace(options, source.pilots.shape[1], notes)
            if predictor is not None:
                self._receiver = replace(self._receiver, side_information=predictor)  # type: ignore[arg-type]
        receiver, activity = replace(self._receiver, field=source.field), self._activity
        net = self._build(activity, receiver, source.unmixed or source)

        known, gains = self._known(net, source)
        loose = gains.problem or gains.spread_db > _LOOSE_DB
        if self._free and (not known or (loose and set(known) == {"path_gain"})):
            receiver = replace(receiver, denoiser="mixture")
            if not source.known:
                notes.note("No path gains were given, so the mixture denoiser finds them as it goes.")
        elif not known and net.denoiser.needs_path_gain and not net.side_information.gives_path_gain:
            options = replace(options, learn=True)
        if options.learn:
            if "antenna_gain" in known:
                notes.warn("--learn sees only each device's mean gain, so it may be far off; use --trace.")
            learned = statistics.learn(source, activity, mean_gain(known), options, notes)
            activity, known = learned.activity, known or {"path_gain": learned.path_gain}
        elif options.shared and options.trace is None:
            raise ValueError("--shared goes with --learn or --trace; add one of them")
        elif activity is None:
            activity = self._assumed(net, gains)

        if (trained := self._trained_on.get("antennas", source.antennas)) != source.antennas:
            notes.warn(f"The model was trained for M = {trained} antennas, but there are {source.antennas}.")
        if isinstance(net.layers[-1], OffsetLayer):
            source = source.unmixed or source
        build, receiver = partial(self._build, activity), cheapest(receiver, net, known, options)
        checked = source.sampled and not options.as_stored
        if checked and source.antennas > 1 and set(known) == {"path_gain"}:
            known = with_noise_of_each(build(receiver, source), source, known["path_gain"], notes)
        net, source = choose(build, receiver, source, known, options, notes)
        if checked and isinstance(net.layers[-1], OffsetLayer) and self.own_pilots is None:
            earlier, source = source.left.frequencies, with_tones_revised(source, net, known, notes)
            _set_tones(net, source, earlier)
        return Plan(source, net, known, gains)

    def _build(self, activity: MarkovActivity | None, receiver: Receiver, source: Source) -> SIAMP:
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
        _set_tones(net, source)
        blocks = net.window if net.side_information.smooths else 1
        statistics.check_memory(source, blocks, self._options, "lower --window")
        return net

    def _assumed(self, net: SIAMP, gains: GainCheck) -> MarkovActivity | None:
        """None for the network's own chain; or, if the signal is busier, one with the same memory."""
        hint, implied = "Set --activity-rate and --persistence, or --learn them.", gains.activity_rate or 0
        if isinstance(net.side_information, RecurrentPredictor):  # It needs the chain it was saved with.
            return None
        if self._receiver.model or gains.problem or implied < _BUSIER * float(net.activity.rate.mean()):
            if self._receiver.side_information != "none":
                self._notes.note(f"The receiver is assuming {statistics.describe(net.activity)}. {hint}")
            return None
        rate, persistence = float(net.activity.rate), float(net.activity.persistence)
        busier = MarkovActivity(implied, 1 - (1 - persistence) * (1 - implied) / (1 - rate))
        text = f"The signal is busy, so the receiver is assuming {statistics.describe(busier)}. {hint}"
        self._notes.note(text, "the load")
        return busier

    def _known(self, net: SIAMP, source: Source) -> tuple[dict[str, Tensor], GainCheck]:
        """What the network can use of the given gains and covariances, on the signal's scale."""
        known, layer, rate = source.known, net.layers[-1], float(net.activity.rate.mean())
        takes = self._receiver.iteration in (None, "auto") or getattr(
            layer, "takes_antenna_statistics", False
        )
        if set(known) - {"path_gain"} and not (takes and net.denoiser.uses_antennas):
            self._notes.warn(
                "This receiver cannot use gains for each antenna or covariances, so it gets only each "
                "device's mean gain. The default denoiser and iteration use them."
            )
            known = {"path_gain": mean_gain(known)}  # type: ignore[dict-item]
        name = "antenna_gain" if "antenna_gain" in known else "path_gain"
        uses_gains = net.denoiser.needs_path_gain or net.denoiser.has_likelihood
        if not (known and uses_gains and source.sampled) or self._options.as_stored:
            return known, GainCheck(known.get(name))
        given = known[name]
        gains = check_gains(source.pilots, source.sample(), given, activity_rate=rate, field=source.field)
        may_change = self._free and set(known) == {"path_gain"}
        self._explain(gains, as_hints=may_change or isinstance(net.denoiser, MixtureDenoiser))
        known = {} if gains.path_gain is None else known | {name: gains.path_gain.view_as(given)}
        return known, replace(gains, factor=math.nan) if gains.problem else gains

    def _explain(self, gains: GainCheck, as_hints: bool) -> None:
        if gains.problem:
            outcome = "do without them" if gains.path_gain is None else "use that power"
            self._notes.warn(
                f"The path gains do not fit the signal: {gains.problem}. The results {outcome}; --as-stored "
                "keeps them as they are.",
                "gains that do not fit",
            )
            return
        if gains.factor != 1:
            self._notes.note(
                f"Multiplied the path gains by {gains.factor:.3g} ({10 * math.log10(gains.factor):+.1f} dB) "
                "to fit the signal. A transmit power or a normalisation has that effect; "
                "--as-stored keeps them.",
                "the gains' scale",
            )
        if gains.spread_db > _LOOSE_DB and not self._trained_on.get("shadowing_db"):
            suspect = gains.spread_db > _SUSPECT_DB
            cause = "shadowing" + " or another order of devices" * suspect
            remedy = "The mixture denoiser takes them as hints" if as_hints else "Try --denoiser mixture"
            text = f"The path gains are off by about {gains.spread_db:.0f} dB a device, as with {cause}."
            self._notes.note(f"{text} {remedy}.", "rough gains", "warning" if suspect else "note")


def _set_tones(net: SIAMP, source: Source, outdated: tuple[float, ...] = ()) -> None:
    """Hand the interference to the layers that estimate offsets, in place of any close tones of theirs."""
    found, length = source.left.frequencies, len(source.pilots)
    for layer in net.layers:
        if isinstance(layer, OffsetLayer):
            kept = [t for t in layer.tones if all(abs(t - f) * length > 0.5 for f in (*found, *outdated))]
            layer.tones = (*found, *kept)
