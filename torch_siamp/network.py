"""The receiver: layers stacked, blocks chained."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any, cast

import torch
from torch import Tensor, nn

from ._checks import check_choice, check_count, check_probability
from ._detection import Detector
from ._inputs import as_activity, as_path_gain, as_received, broadcasts_to
from ._iteration import choose_iteration
from ._run import Run
from ._stack import build_stack, learned_names
from .activity import MarkovActivity
from .denoisers import Denoiser
from .layers import AMPLayer
from .pilots import DensePilots, Pilots
from .pilots.base import RealModule
from .result import Result, map_blocks
from .side_information import KINDS, Chain, State

__all__ = ["SIAMP"]

# Each layer is a module, so a mistyped depth would fill the memory. Raise this if you mean it.
MOST_LAYERS = 10_000


class SIAMP(RealModule):
    """Side-information-aided AMP: finds the active devices and estimates their channels, block by block.

    Args:
        pilots: S, complex (L, N), or a `Pilots` operator. The network takes its precision and device.
        denoiser: copied into every layer.
        activity: the Markov chain. The network keeps a copy.
        num_layers: T, iterations a block.
        side_information: "previous" (the paper: the last block's evidence), "none", "filter" (all earlier
            blocks), "smooth" (earlier and later blocks) or "perfect" (the last block's `true_active`).
        damping: "adaptive" damps each block as much as its residual oscillates. A number d is the authors'
            scheme, X ← (1 − d)·η(U) + d·X from the second layer on.
        onsager: "scalar" (the mean Jacobian's trace over M) or "matrix". By default "scalar" with adaptive
            damping, and "matrix", as the authors have it, with a number.
        iteration: "amp", "oamp" for pilots with orthogonal rows, or "coupled" for coupled pilots. "auto"
            takes what suits the pilots, unless `damping` or `onsager` asks for the paper's iteration.
        normalize_pilots: iterate with unit-norm pilots. Results are in the caller's units either way.
            An operator keeps its own setting.
        detector: "energy" (the paper's) or "posterior".
        false_alarm: the energy detector's design P_FA.
        threshold: for "energy", an absolute level l of ‖pseudo_data‖ in place of `false_alarm`; for
            "posterior", the log-odds above which a device is active (0 by default).
        trainable: True, or names among "noise_scale", "output_scale", "onsager_scale", "damping", "step",
            "thresholds" (soft threshold), "prior_offsets" (MMSE), "denoiser" (its own parameters),
            "activity" (λ and α) and "matched_filter". True is all that apply but the last two.
        tied: all layers share one set of parameters.
        tolerance: stop a block once its residual changes by less than this share of τ in a layer; 0.05
            suits most uses. It reads a flag on the host after each layer.
        rescue: rounds of 60 more layers for the blocks that did not converge, and for those only. It reads
            their flags on the host. `Result.layers` does not include them.
        window: the most blocks smoothed at once. Each window's last quarter only looks ahead.

    Attributes:
        checkpointing: set it to recompute each layer in the backward pass instead of storing it.
        gradient_blocks: gradients flow within runs of this many blocks; None, the default, is no limit.
            Smoothing has no runs: 1 stops gradients between blocks, and any other value does not.

    Example:
        >>> from torch_siamp import MMSEDenoiser, Scenario
        >>> scenario = Scenario(devices=200, pilot_length=60, blocks=3)
        >>> pilots = scenario.make_pilots()
        >>> draw = scenario.sample(pilots, batch_size=4)
        >>> net = SIAMP(pilots, MMSEDenoiser(), scenario.activity, num_layers=30)
        >>> net(draw.received, path_gain=draw.path_gain).channels.shape
        torch.Size([4, 3, 200, 2])
    """

    matched_filter: Tensor | None

    def __init__(
        self,
        pilots: Any,
        denoiser: Denoiser,
        activity: MarkovActivity,
        num_layers: int = 60,
        *,
        side_information: str = "previous",
        damping: float | str = "adaptive",
        onsager: str | None = None,
        iteration: str = "auto",
        normalize_pilots: bool = True,
        detector: str = "energy",
        false_alarm: float = 0.01,
        threshold: float | None = None,
        trainable: bool | str | Iterable[str] = False,
        tied: bool = False,
        tolerance: float | None = None,
        rescue: int = 0,
        window: int = 64,
    ) -> None:
        super().__init__()
        _check_parts(denoiser, activity, side_information, detector)
        check_count("num_layers", num_layers)
        if num_layers > MOST_LAYERS:
            raise ValueError(
                f"num_layers is {num_layers}, above network.MOST_LAYERS = {MOST_LAYERS}; lower it"
            )
        check_count("rescue", rescue, 0)
        check_count("window", window, 2)
        if tolerance is not None:
            check_probability("tolerance", tolerance)
        self.pilots = (
            copy.deepcopy(pilots) if isinstance(pilots, Pilots) else DensePilots(pilots, normalize_pilots)
        )
        kind, fixed_damping, onsager, iteration = choose_iteration(self.pilots, damping, onsager, iteration)
        learn = learned_names(trainable, denoiser)
        device, dtype = self.pilots.device, self.pilots.norms.dtype

        self.layers = build_stack(kind, denoiser, num_layers, fixed_damping, onsager == "matrix", learn, tied)
        self.layers.to(device)
        self.layers.double() if dtype == torch.float64 else self.layers.float()
        with torch.no_grad():
            self.activity = MarkovActivity(activity.rate, activity.persistence).to(device)
        if "activity" in learn:
            self.activity.make_trainable(dtype)
        self.register_parameter("matched_filter", None)
        if "matched_filter" in learn:
            if not isinstance(self.pilots, DensePilots):
                raise ValueError("a trainable matched_filter needs dense pilots; pass pilots.matrix()")
            self.matched_filter = nn.Parameter(torch.zeros_like(self.pilots.planes))

        self.side_information = side_information
        self.tolerance = tolerance
        self.rescue = rescue
        self.window = window
        self.checkpointing = False
        self.gradient_blocks: int | None = None
        self._detector = Detector(detector, false_alarm, threshold)
        self._built_with = {
            "num_layers": int(num_layers),
            "damping": "adaptive" if fixed_damping is None else fixed_damping,
            "onsager": onsager,
            "iteration": iteration,
            "normalize_pilots": normalize_pilots,
            "detector": detector,
            "false_alarm": false_alarm,
            "threshold": threshold,
            "trainable": list(learn),
            "tied": tied,
        }

    def settings(self) -> dict[str, Any]:
        """The keywords that rebuild this network, as plain values."""
        changeable = {
            name: getattr(self, name) for name in ("side_information", "tolerance", "rescue", "window")
        }
        return copy.deepcopy(self._built_with) | changeable

    @property
    def denoiser(self) -> Denoiser:
        """The last layer's denoiser, whose likelihood gives `score` and the side information."""
        return cast(AMPLayer, self.layers[-1]).denoiser

    def forward(
        self,
        received: Any,
        path_gain: Any = None,
        *,
        true_active: Any = None,
        depth: int | None = None,
        return_layers: bool = False,
    ) -> Result:
        """Run whole sequences.

        Args:
            received: Y, complex (..., J, L, M).
            path_gain: γ, linear, (N,) or (..., N), if the denoiser needs it.
            true_active: 0/1 (..., J, N), for `side_information="perfect"` only.
            depth: run only this many layers.
            return_layers: fill `Result.layers`.
        """
        received = self._received("received", received, blocks=True)
        run = self._run(received.shape[:-3], path_gain, depth, return_layers)
        truth = self._truth(true_active, received.shape[:-2])
        pieces = list(run.sequence([received], truth))
        return pieces[0] if len(pieces) == 1 else map_blocks(torch.cat, pieces)

    def step(
        self, block: Any, state: State | None = None, path_gain: Any = None, *, true_active: Any = None
    ) -> tuple[Result, State]:
        """Run one block (..., L, M), with the `state` that the last call returned, or None at first.

        `true_active` (..., N) is this block's activity, which "perfect" hands to the next.
        """
        if self.side_information == "smooth":
            raise ValueError(
                'side_information="smooth" needs later blocks; use forward or stream, or "filter"'
            )
        block = self._received("block", block, blocks=False)
        shape = (*block.shape[:-2], self.pilots.shape[1])
        run = self._run(block.shape[:-2], path_gain)
        if state is None:
            state = run.chain.uninformed(shape)
        elif not isinstance(state, State) or tuple(state.belief.shape) != shape:
            raise ValueError(
                f"state must come from a step on the same batch and devices, {shape}; or pass None"
            )
        result, state = run.causal(block.unsqueeze(-3), state, self._truth(true_active, block.shape[:-2]))
        return map_blocks(lambda tensors, axis: tensors[0].squeeze(axis), [result]), state

    def stream(self, chunks: Iterable[Any], path_gain: Any = None) -> Iterator[Result]:
        """Run a long recording in bounded memory, from consecutive `chunks` (..., j, L, M) of any length.

        The results, joined along J, are those of `forward`. They are not cut where the chunks are.
        """
        checked = (self._received("each chunk", chunk, blocks=True) for chunk in chunks)
        first = next(checked, None)
        if first is None:
            return

        def alike() -> Iterator[Tensor]:
            yield first
            for chunk in checked:
                if chunk.shape[:-3] != first.shape[:-3] or chunk.shape[-1] != first.shape[-1]:
                    raise ValueError(
                        f"chunks may differ only in J, got {tuple(first.shape)} and {tuple(chunk.shape)}"
                    )
                yield chunk

        yield from self._run(first.shape[:-3], path_gain).sequence(
            alike(), self._truth(None, first.shape[:-2])
        )

    def _received(self, name: str, value: Any, *, blocks: bool) -> Tensor:
        return as_received(name, value, self.pilots.shape[0], self.pilots.device, blocks=blocks)

    def _run(
        self, batch: tuple[int, ...], path_gain: Any, depth: int | None = None, return_layers: bool = False
    ) -> Run:
        shape = (*batch, self.pilots.shape[1])
        if path_gain is not None:
            path_gain = as_path_gain(path_gain, shape, self.pilots.device)
        elif self.denoiser.needs_path_gain:
            raise ValueError(
                f"path_gain is missing and {type(self.denoiser).__name__} needs it: pass it, learn it "
                "with learn_statistics, or use SoftThresholdDenoiser"
            )
        chain = Chain.of(self.activity, self.pilots.norms.dtype)
        if not broadcasts_to(tuple(chain.rate.shape), shape):
            raise ValueError(
                f"activity has rates of shape {tuple(chain.rate.shape)}, but (..., N) is {shape}"
            )
        if depth is not None and not 1 <= depth <= len(self.layers):
            raise ValueError(f"depth must lie between 1 and {len(self.layers)}, got {depth!r}")
        return Run(
            pilots=self.pilots,
            matched_filter=self.matched_filter,
            layers=cast(list[AMPLayer], list(self.layers)[:depth]),
            chain=chain,
            detector=self._detector,
            side_information=self.side_information,
            tolerance=self.tolerance,
            rescue=self.rescue,
            window=self.window,
            checkpointing=self.checkpointing,
            gradient_blocks=self.gradient_blocks,
            path_gain=path_gain,
            return_layers=return_layers,
        )

    def _truth(self, true_active: Any, leading: tuple[int, ...]) -> Tensor | None:
        if (true_active is None) == (self.side_information == "perfect"):
            raise ValueError('true_active and side_information="perfect" go together: give both or neither')
        if true_active is None:
            return None
        truth, shape = (
            as_activity("true_active", true_active, self.pilots.device),
            (*leading, self.pilots.shape[1]),
        )
        if tuple(truth.shape) != shape:
            raise ValueError(f"true_active must have shape {shape}, got {tuple(truth.shape)}")
        return truth

    def extra_repr(self) -> str:
        return f"side_information={self.side_information!r}, tolerance={self.tolerance}"


def _check_parts(denoiser: Denoiser, activity: MarkovActivity, side_information: str, detector: str) -> None:
    if not isinstance(denoiser, Denoiser):
        raise ValueError(f"denoiser must be a Denoiser instance, such as MMSEDenoiser(), got {denoiser!r}")
    if not isinstance(activity, MarkovActivity):
        raise ValueError(f"activity must be a MarkovActivity(rate, persistence), got {activity!r}")
    check_choice("side_information", side_information, KINDS)
    if denoiser.has_likelihood:
        return
    lacks = f"needs a denoiser with a likelihood, such as MMSEDenoiser; {type(denoiser).__name__} has none"
    if side_information in ("filter", "smooth"):
        raise ValueError(f'side_information="{side_information}" {lacks}, so use "previous"')
    if detector == "posterior":
        raise ValueError(f'detector="posterior" {lacks}, so use "energy"')
