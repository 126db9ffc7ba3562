"""A detector of your own, beside the built-in ones.

python detector.py [--small] saves detector.png. With many antennas the paper's detector raises far more false
alarms than it was asked for. Yours here declares as many devices as it can at a false-discovery rate.
"""

import sys

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_siamp import SIAMP, Detector, MMSEDenoiser, Result, Scenario


class FalseDiscovery(Detector):
    """Declares the likeliest devices, while the share of them that is expected to be silent stays small."""

    needs_likelihood = True

    def __init__(self, share: float = 0.02) -> None:
        super().__init__()
        self.share = share

    def forward(self, result: Result) -> Tensor:
        silent, order = torch.sigmoid(-result.score).sort(-1)
        count = torch.arange(1, silent.shape[-1] + 1, device=silent.device)
        declared = silent.cumsum(-1) <= self.share * count
        return declared.scatter(-1, order, declared)


SMALL = "--small" in sys.argv
devices, sequences, layers = (100, 2, 5) if SMALL else (600, 6, 40)
LENGTHS = {1: 0.17, 4: 0.115, 16: 0.1, 64: 0.1}  # by M: pilot symbols a device, near the least that works
DETECTORS: dict[str, str | Detector] = {
    "energy": "energy",
    "calibrated": "calibrated",
    "posterior": "posterior",
    "yours": FalseDiscovery(),
}

rates: dict[str, list[tuple[float, float]]] = {name: [] for name in DETECTORS}
for antennas, share in LENGTHS.items():
    scenario = Scenario(devices, round(share * devices), antennas, blocks=4)
    pilots = scenario.make_pilots()
    draw = scenario.sample(pilots, sequences)
    net = SIAMP(pilots, MMSEDenoiser(), scenario.activity, layers)
    for name, detector in DETECTORS.items():
        net.detector = detector  # type: ignore[assignment]
        active = net(draw.received, draw.path_gain).active
        rates[name].append(
            (float(active[~draw.active].float().mean()), float((~active)[draw.active].float().mean()))
        )
        print("M = {}, {}: P_FA {:.4f}, P_MD {:.4f}".format(antennas, name, *rates[name][-1]))

figure = Figure(figsize=(8, 3.2), layout="constrained")
panels = figure.subplots(1, 2)
for (name, pairs), style in zip(rates.items(), ("s--", "o-", "^:", "D-"), strict=True):
    for panel, values in zip(panels, zip(*pairs, strict=True), strict=True):
        panel.plot(
            list(map(str, LENGTHS)),
            values,
            style,
            color="#E6194B" if name == "yours" else "#444444",
            label=name,
        )
panels[0].axhline(0.01, color="#BBBBBB", zorder=0, label="asked for")
panels[0].set(xlabel="antennas", ylabel=r"$P_\mathrm{FA}$", ylim=(0, None))
panels[1].set(xlabel="antennas", ylabel=r"$P_\mathrm{MD}$", ylim=(0, None))
panels[0].legend()
figure.savefig("detector.png", dpi=110)
