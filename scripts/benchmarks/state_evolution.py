"""State evolution beside simulation: python scripts/benchmarks/state_evolution.py [FOLDER]."""

import sys
from dataclasses import replace
from pathlib import Path

import torch

from torch_siamp import SIAMP, MMSEDenoiser, RadialDenoiser, Scenario, SoftThresholdDenoiser
from torch_siamp.evaluation import RECEIVER_COLOURS, missed_detection, state_evolution
from torch_siamp.evaluation.plots import new_figure, save_figure

LARGE = Scenario(devices=8000, blocks=3, min_distance=150, transmit_power_dbm=0)
SMALL = Scenario(blocks=3)
SEQUENCES = 64


@torch.no_grad()
def compare(
    scenario: Scenario, denoiser: RadialDenoiser, layers: int, damping: float | str
) -> list[torch.Tensor]:
    """τ²/σ² in dB: predicted (J, T), and simulated (sequences, J, T)."""
    pilots = scenario.make_pilots()
    draw = scenario.sample(pilots, SEQUENCES)
    net = SIAMP(pilots, denoiser, scenario.activity, layers, damping=damping)
    outs = [
        net(y, gain, return_layers=True)
        for y, gain in zip(draw.received.split(16), draw.path_gain.split(16), strict=True)
    ]
    simulated = torch.cat([out.layers.noise_variance for out in outs], 1).permute(1, 2, 0)
    predicted = state_evolution(scenario, denoiser, layers)
    gap = 10 * torch.log10(simulated.mean(0) / predicted.noise_variance)
    missed = missed_detection(torch.cat([out.score for out in outs])[:, -1], draw.active[:, -1])
    print(
        f"N = {scenario.devices}, L = {scenario.pilot_length}, {type(denoiser).__name__}, damping {damping}: "
        f"largest gap {gap.abs().max():.2f} dB; "
        f"last P_MD {missed:.2g}, predicted {predicted.missed_detection[-1]:.2g}",
        flush=True,
    )
    return [
        10 * torch.log10(values / scenario.noise_variance) for values in (predicted.noise_variance, simulated)
    ]


def main(folder: Path) -> None:
    figure, panels = new_figure(3)
    cases: list[tuple[str, Scenario, RadialDenoiser, int, float | str]] = [
        ("MMSE", replace(LARGE, pilot_length=1600), MMSEDenoiser(), 20, 0),
        ("soft threshold", replace(LARGE, pilot_length=2400), SoftThresholdDenoiser(), 20, 0),
        ("MMSE", SMALL, MMSEDenoiser(), 60, "adaptive"),
    ]
    for panel, (name, scenario, denoiser, layers, damping) in zip(panels, cases, strict=True):
        predicted, simulated = (values[..., -1, :] for values in compare(scenario, denoiser, layers, damping))
        x = range(1, layers + 1)
        panel.plot(x, simulated.T, color=RECEIVER_COLOURS["previous"], linewidth=0.4, alpha=0.2)
        panel.lines[-1].set_label("single blocks")
        mean = 10 * torch.log10((10 ** (simulated / 10)).mean(0))
        panel.plot(x, mean, "o", color=RECEIVER_COLOURS["previous"], markersize=3.5, label="their mean")
        panel.plot(x, predicted, color="black", label="state evolution")
        panel.set(xlabel="layer", ylabel=r"$\tau^2/\sigma^2$ (dB)", xticks=range(0, layers + 1, layers // 4))
        panel.set_title(f"{name}, $N$ = {scenario.devices}, $L$ = {scenario.pilot_length}", fontsize=10)
    folder.mkdir(parents=True, exist_ok=True)
    print(*save_figure(figure, folder / "state-evolution"))


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "siamp-results"))
