"""A denoiser that mixes devices.

Sensors along a line wake in runs, so a device's neighbours say much about it. A convolution over the devices
learns that, and corrects the prior of the MMSE denoiser. It takes --small, and saves denoiser.png.
"""

import sys
from dataclasses import replace

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, max_pool1d

from torch_siamp import SIAMP, Denoiser, MMSEDenoiser, Prior, Scenario
from torch_siamp.evaluation import RECEIVER_COLOURS, detection_curve, missed_detection
from torch_siamp.simulation import Draw

SMALL = "--small" in sys.argv
REACH, RUN = 6, 5  # devices: seen on each side, and woken by one event
scenario = Scenario(devices=300, pilot_length=50, blocks=1, equal_gains=True, snr_db=0)
pilots = scenario.make_pilots()


class Neighbours(Denoiser):
    """The MMSE denoiser, at a prior that the beliefs in the neighbouring devices shift."""

    separable = False  # The Onsager term then comes from random probes.
    needs_path_gain = has_likelihood = True

    def __init__(self) -> None:
        super().__init__()
        self.base = MMSEDenoiser()
        self.mix = nn.Conv1d(1, 1, 2 * REACH + 1, padding="same")
        for parameter in self.mix.parameters():
            nn.init.zeros_(parameter)  # Training starts from the exact algorithm.

    def shift(self, pseudo_data: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        belief = torch.sigmoid(prior.log_odds + self.base.evidence(pseudo_data, noise_variance, prior))
        return self.mix(belief.reshape(-1, 1, belief.shape[-1])).view_as(belief)

    def forward(self, pseudo_data: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        log_odds = prior.log_odds + self.shift(pseudo_data, noise_variance, prior)
        return self.base(pseudo_data, noise_variance, replace(prior, log_odds=log_odds))

    def evidence(self, pseudo_data: Tensor, noise_variance: Tensor, prior: Prior) -> Tensor:
        given = pseudo_data, noise_variance, prior
        return self.base.evidence(*given) + self.shift(*given)


def sample(batch_size: int) -> Draw:
    events = torch.rand(batch_size, 1, scenario.devices) < scenario.activity_rate / RUN
    active = max_pool1d(events.float(), RUN, stride=1, padding=RUN // 2)
    return scenario.sample(pilots, batch_size, seed=None, active=active)


torch.manual_seed(0)
test, layers = sample(8 if SMALL else 512), 3 if SMALL else 10
net = SIAMP(pilots, Neighbours(), scenario.activity, layers, trainable=["denoiser"], tied=True)
optimizer = torch.optim.Adam(net.parameters(), lr=0.1)
for _ in range(2 if SMALL else 100):
    draw = sample(16)
    loss = binary_cross_entropy_with_logits(net(draw.received, draw.path_gain).score, draw.active.float())
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

figure = Figure(figsize=(9, 3.6), layout="constrained")
left, right = figure.subplots(1, 2)
receivers = {"MMSE": SIAMP(pilots, MMSEDenoiser(), scenario.activity, layers), "yours": net}
colours = {"MMSE": RECEIVER_COLOURS["none"], "yours": "#E6194B"}
rates = torch.logspace(-3, -1, 15).tolist()
for name, receiver in receivers.items():
    with torch.no_grad():
        score = receiver(test.received, test.path_gain).score
    print(f"{name}: P_MD {missed_detection(score, test.active):.3f}")
    left.loglog(rates, detection_curve(score, test.active, rates), color=colours[name], label=name)
weights = net.get_parameter("layers.0.denoiser.mix.weight").detach().flatten()
right.bar(range(-REACH, REACH + 1), weights, color=colours["yours"])
left.set(xlabel=r"$P_\mathrm{FA}$", ylabel=r"$P_\mathrm{MD}$")
right.set(xlabel="place of the neighbour", ylabel="learned weight")
left.legend(title="denoiser")
figure.savefig("denoiser.png", dpi=110)
