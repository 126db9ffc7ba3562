"""Side information from a GRU, trained through time.

Meters report every third or fourth block, which a Markov chain cannot express. One GRU cell, shared by all
devices, learns it from the receiver's own beliefs. It takes --small, and saves side_information.png.
"""

import sys

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_siamp import SIAMP, MarkovActivity, MMSEDenoiser, Result, Scenario, SideInformation
from torch_siamp.evaluation import RECEIVER_COLOURS, missed_detection
from torch_siamp.simulation import Draw

SMALL = "--small" in sys.argv
blocks, layers = (4, 2) if SMALL else (16, 4)
scenario = Scenario(devices=150, pilot_length=30, blocks=blocks, equal_gains=True, snr_db=0)
pilots = scenario.make_pilots()


class Recurrent(SideInformation):
    """The state is a hidden vector for each device, (..., N, width)."""

    needs_likelihood = True  # It reads `score` as log-odds.

    def __init__(self, width: int = 12) -> None:
        super().__init__()
        self.cell, self.out = nn.GRUCell(1, width), nn.Linear(width, 1)

    def start(self, shape: tuple[int, ...]) -> Tensor:
        return torch.zeros(*shape, self.cell.hidden_size)

    def prior(self, state: Tensor) -> Tensor:
        return self.out(state).squeeze(-1) - 2

    def update(self, state: Tensor, result: Result) -> Tensor:
        belief = torch.sigmoid(result.score).reshape(-1, 1)
        return self.cell(4 * belief, state.flatten(0, -2)).view_as(state)


def sample(batch_size: int) -> Draw:
    """A third of the meters are on, each with its own period and phase."""
    shape = batch_size, 1, scenario.devices
    on, period, phase = torch.rand(shape) < 1 / 3, torch.randint(3, 5, shape), torch.randint(12, shape)
    active = on & ((torch.arange(blocks)[:, None] + phase) % period == 0)
    return scenario.sample(pilots, batch_size, seed=None, active=active)


torch.manual_seed(0)
test = sample(8 if SMALL else 256)
chain = MarkovActivity.fit(sample(16).active)
net = SIAMP(pilots, MMSEDenoiser(), chain, layers, side_information=Recurrent())
optimizer = torch.optim.Adam(net.side_information.parameters(), lr=0.04)
for _ in range(2 if SMALL else 100):
    draw = sample(4)
    loss = binary_cross_entropy_with_logits(net(draw.received, draw.path_gain).score, draw.active.float())
    optimizer.zero_grad()
    loss.backward()  # back through every layer of every block
    nn.utils.clip_grad_norm_(net.side_information.parameters(), 0.1)
    optimizer.step()

figure = Figure(figsize=(6, 3.6), layout="constrained")
axes = figure.subplots()
receivers = {
    kind: SIAMP(pilots, MMSEDenoiser(), chain, layers, side_information=kind) for kind in ("none", "filter")
}
receivers["yours, a GRU"] = net
for name, receiver in receivers.items():
    with torch.no_grad():
        score = receiver(test.received, test.path_gain).score
    missed = [missed_detection(score[:, j], test.active[:, j]) for j in range(blocks)]
    print(f"{name}: P_MD {missed[-1]:.3f} in the last block")
    axes.plot(range(1, blocks + 1), missed, "o-", color=RECEIVER_COLOURS.get(name, "#E6194B"), label=name)
axes.set(xlabel="block", ylabel=r"$P_\mathrm{MD}$ at $P_\mathrm{FA}$ = 0.01", ylim=(0, None))
axes.legend(title="side information")
figure.savefig("side_information.png", dpi=110)
