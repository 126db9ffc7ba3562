"""A layer of your own.

AMP with a learned factor on the estimate and a learned momentum. Both start at zero, where the layer is plain
AMP. The network stacks it and gives it side information. Run python layer.py [--small]; it saves layer.png.
"""

import sys

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_siamp import SIAMP, Denoiser, Iterate, Layer, Prior, Scenario, SoftThresholdDenoiser
from torch_siamp.evaluation import RECEIVER_COLOURS


class MomentumAMP(Layer):
    def __init__(self, denoiser: Denoiser) -> None:
        super().__init__(denoiser)
        self.log_gain = nn.Parameter(torch.zeros(()))
        self.momentum = nn.Parameter(torch.zeros(()))

    def forward(self, iterate: Iterate, prior: Prior) -> Iterate:
        estimate, slope = self.denoise(iterate, prior)
        gain = self.log_gain.exp()
        length, devices = iterate.pilots.shape
        onsager = devices / length * gain * slope * iterate.residual
        residual = iterate.received - iterate.pilots(gain * estimate) + onsager
        # X and R move on together, which keeps the Onsager term right.
        channels = gain * estimate + self.momentum * (gain * estimate - iterate.channels)
        residual = residual + self.momentum * (residual - iterate.residual)
        return iterate.advance(channels, residual, gain * slope)


def nmse_db(estimate: Tensor, channels: Tensor) -> Tensor:
    """Over the last four axes, (B, J, N, M)."""
    return 10 * ((estimate - channels).abs().square().sum((-4, -3, -2, -1)) / channels.norm() ** 2).log10()


layers, steps, sequences = (3, 2, 4) if "--small" in sys.argv else (8, 80, 64)
scenario = Scenario(devices=300, pilot_length=100, blocks=3, equal_gains=True, snr_db=20)
pilots = scenario.make_pilots()
test = scenario.sample(pilots, sequences, seed=steps)
net = SIAMP(pilots, SoftThresholdDenoiser(), scenario.activity, layers, iteration=MomentumAMP)
built_in = SIAMP(pilots, SoftThresholdDenoiser(), scenario.activity, layers, iteration="amp")

figure = Figure(figsize=(6, 3.8), layout="constrained")
axes = figure.subplots(subplot_kw={"xlabel": "layer", "ylabel": "NMSE (dB)"})


@torch.no_grad()
def show(receiver: SIAMP, label: str, style: str, colour: str) -> None:
    curve = nmse_db(receiver(test.received, return_layers=True).layers.channels, test.channels)
    axes.plot(range(1, layers + 1), curve, style, color=colour, label=label)
    print(f"{label}: {curve[-1]:.1f} dB")


show(built_in, "built-in AMP", "-", RECEIVER_COLOURS["soft"])
show(net, "MomentumAMP, untrained", "--", "#E6194B")
optimizer = torch.optim.Adam([p for p in net.parameters() if p.requires_grad], lr=0.01)
for step in range(steps):
    draw = scenario.sample(pilots, 8, seed=step)
    optimizer.zero_grad()
    nmse_db(net(draw.received).channels, draw.channels).backward()
    optimizer.step()
show(net, "MomentumAMP, trained", "o-", "#E6194B")
axes.legend()
figure.savefig("layer.png", dpi=110)
