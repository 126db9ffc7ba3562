"""3GPP channels from Sionna, sent through the simulator.

It needs `pip install sionna-no-rt`, takes --small, and saves sionna_channels.png.
"""

import sys

import torch
from matplotlib.figure import Figure
from sionna.phy import config
from sionna.phy.channel import gen_single_sector_topology
from sionna.phy.channel.tr38901 import PanelArray, UMi

from torch_siamp import SIAMP, MMSEDenoiser, Scenario
from torch_siamp.evaluation import RECEIVER_COLOURS, missed_detection

SMALL = "--small" in sys.argv
CARRIER, SPACING = 3.5e9, 1e-3  # Hz, and seconds between blocks
SPEEDS = [3, 120] if SMALL else [3, 15, 120]  # km/h
devices, blocks, sequences = (20, 4, 4) if SMALL else (300, 20, 8)
scenario = Scenario(devices, devices // 10, antennas=4, blocks=blocks)


def urban_microcell(speed_kmh: float) -> torch.Tensor:
    """Narrowband uplink channels (J, N, M), without path loss and at unit mean power."""
    device, station = (PanelArray(1, n, "single", "V", "omni", CARRIER) for n in (1, scenario.antennas))
    model = UMi(CARRIER, "low", device, station, "uplink", enable_pathloss=False, enable_shadow_fading=False)
    speed = speed_kmh / 3.6
    model.set_topology(
        *gen_single_sector_topology(
            1, devices, "umi", indoor_probability=0.0, min_ut_velocity=speed, max_ut_velocity=speed
        )
    )
    paths, _ = model(blocks, 1 / SPACING)  # (batch, station, M, N, device's antenna, path, J)
    fading = paths[0, 0, :, :, 0].sum(-2).permute(2, 1, 0).cpu()
    return fading / fading.abs().square().mean().sqrt()


config.seed = 0
figure = Figure(figsize=(9, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
pilots = scenario.make_pilots()
missed: dict[str, list[float]] = {"filter": [], "track": []}
for speed, dashes in zip(SPEEDS, ("-", "--", ":"), strict=False):
    fading = urban_microcell(speed)
    correlation = (fading[0].conj() * fading).mean((1, 2)).real / fading[0].abs().square().mean()
    left.plot(1e3 * SPACING * torch.arange(blocks), correlation, "k" + dashes, label=f"{speed} km/h")
    draw = scenario.sample(pilots, sequences, fading=fading)
    for kind, rates in missed.items():
        net = SIAMP(pilots, MMSEDenoiser(), scenario.activity, 5 if SMALL else 40, side_information=kind)
        with torch.no_grad():
            score = net(draw.received, draw.path_gain).score
        rates.append(missed_detection(score[:, blocks // 2 :], draw.active[:, blocks // 2 :]))
        print(f"{speed} km/h, side information {kind}: P_MD {rates[-1]:.4f}")

for kind, rates in missed.items():
    right.plot([f"{speed} km/h" for speed in SPEEDS], rates, "o-", color=RECEIVER_COLOURS[kind], label=kind)
left.set(xlabel="lag (ms)", ylabel="correlation of the channels")
right.set(ylabel=r"$P_\mathrm{MD}$ at $P_\mathrm{FA}$ = 0.01", ylim=(0, None))
left.legend()
right.legend(title="side information")
figure.savefig("sionna_channels.png", dpi=110)
