"""The paper's figures, each drawn from a config."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

import torch
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from .._devices import on_the_cpu
from ..activity import Chain, MarkovActivity, log_odds
from ..denoisers import MMSEDenoiser, Prior, RadialDenoiser, SoftThresholdDenoiser
from ..io.atomic import check_output
from ..io.config import from_mapping
from ..io.console import one_line
from ..io.presets import beside, find_preset, preset_names, read_preset
from . import workers
from .colours import RECEIVER_COLOURS
from .experiment import QUICK, Experiment
from .monte_carlo import evaluate
from .plots import Curve, draw_detection, draw_panels, draw_sweep, new_figure, plain, save_figure
from .results import Results

__all__ = ["reproduce"]


@dataclass(frozen=True)
class _DenoiserFigure:
    """η(u) at M = 1, after a block with each |u| in `previous` (soft: 1 or 0, active or not)."""

    title: str
    denoiser: Literal["mmse", "soft"]
    activity_rate: float
    persistence: float
    tau: float
    largest_input: float
    previous: dict[str, float]
    path_gain: float = 1.0


@dataclass(frozen=True)
class _MonteCarloFigure:
    """Detection at `pilot_length`, or without it NMSE over the experiment's sweep."""

    title: str
    experiment: str
    curves: list[Curve]
    pilot_length: int | None = None


def reproduce(
    names: Iterable[str] = (),
    out: str | Path = "siamp-figures",
    *,
    quick: bool = False,
    device: torch.device | str = "auto",
    progress: bool = True,
) -> list[Path]:
    """Draw the named figures (presets or YAML files; all ten by default) into the folder `out`.

    Results are kept there too, so a second call only redraws. `quick` runs 8 sequences a point, and marks
    its files "-quick". Returns the files drawn.
    """
    specs: dict[str, _MonteCarloFigure | _DenoiserFigure] = {}
    for name in ([names] if isinstance(names, str) else list(names)) or preset_names("figures"):
        values = read_preset("figures", name)
        kind: type = _DenoiserFigure
        if "experiment" in values:
            kind = _MonteCarloFigure
            values["experiment"] = beside(find_preset("figures", name), values["experiment"])
        specs[Path(name).stem] = from_mapping(kind, values, where=str(name))
    folder, mark, written = Path(out), "-quick" * quick, []
    device = workers.choose_device(device)
    folder.mkdir(parents=True, exist_ok=True)
    for name in specs:
        check_output(folder / f"{name}{mark}.png")
    with workers.process_group():
        for name, spec in specs.items():
            if isinstance(spec, _MonteCarloFigure):
                experiment = Experiment.load(spec.experiment, **(QUICK if quick else {}))
                path = folder / f"{Path(spec.experiment).stem}{mark}.json"
                figure = _draw_results(spec, evaluate(experiment, path, device=device, progress=progress))
            else:
                figure = _draw_denoiser(spec)
            if workers.is_leader():
                written += save_figure(figure, folder / f"{name}{mark}")
    return written


def _title(text: str) -> str:
    """A figure's own texts may hold mathematics between dollar signs. What does not parse stays text."""
    try:
        MathTextParser("path").parse(one_line(text))
    except ValueError:
        return plain(text)
    return one_line(text)


def _draw_results(spec: _MonteCarloFigure, results: Results) -> Figure:
    if spec.pilot_length is None:
        metrics = ("pooled_nmse_db", "median_nmse_db")
        figure = draw_panels(spec.curves, [partial(draw_sweep, results=results, metric=m) for m in metrics])
    else:
        lengths = [(results.config["scenario"] | point["sweep"])["pilot_length"] for point in results.points]
        if spec.pilot_length not in lengths:
            raise ValueError(f"pilot_length {spec.pilot_length} is not among {spec.experiment}'s {lengths}")
        point = lengths.index(spec.pilot_length)
        figure = draw_panels(
            spec.curves, [partial(draw_detection, results=results, point=point, statistic=True)]
        )
    figure.suptitle(_title(spec.title), fontsize=10)
    return figure


@on_the_cpu()
def _draw_denoiser(spec: _DenoiserFigure) -> Figure:
    def tensor(value: float) -> torch.Tensor:
        return torch.tensor([value], dtype=torch.float64)

    chain = Chain.of(MarkovActivity(spec.activity_rate, spec.persistence), torch.float64)
    variance, blank = tensor(spec.tau**2), Prior(log_odds(chain.rate), 1, tensor(spec.path_gain))
    denoiser: RadialDenoiser = MMSEDenoiser() if spec.denoiser == "mmse" else SoftThresholdDenoiser()
    priors = {"no side information": blank}
    for label, level in spec.previous.items():
        # The soft threshold's example takes the previous decision to be right (ς = 0).
        belief = tensor(level > 0)
        if denoiser.has_likelihood:
            belief = torch.sigmoid(
                blank.log_odds + denoiser.radial_evidence(tensor(level**2), variance, blank)
            )
        priors[label] = replace(blank, log_odds=log_odds(chain.predict(belief)))

    figure, (panel,) = new_figure()
    inputs = torch.linspace(-spec.largest_input, spec.largest_input, 601, dtype=torch.float64)
    for index, (label, prior) in enumerate(priors.items()):
        outputs = inputs * denoiser.shrinkage(inputs**2, variance, prior)
        style = ("-", "--", "-.")[index % 3]
        colour = RECEIVER_COLOURS["previous" if index else "none"]
        panel.plot(inputs, outputs, style, color=colour, label=_title(label), linewidth=1.3)
    panel.set(xlabel=r"pseudo-data $u$", ylabel=r"estimate $\eta(u)$")
    panel.ticklabel_format(style="sci", scilimits=(0, 0), useMathText=True)
    figure.suptitle(_title(spec.title), fontsize=10)
    return figure
