"""Denoisers that mix devices."""

import pytest
import torch
from torch import nn

from torch_siamp import AMPLayer, Denoiser, Iterate, Prior, RadialDenoiser, SoftThresholdDenoiser


class Rolled(Denoiser):
    separable = False

    def forward(self, pseudo_data, noise_variance, prior):
        return 0.1 * pseudo_data + 0.2 * pseudo_data.roll(1, -2) + 0.3j * pseudo_data.flip(-1)


class Attending(RadialDenoiser):
    """The soft threshold at first, since the attention's output starts at zero."""

    separable = False

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.base, self.embed, self.norm = SoftThresholdDenoiser(), nn.Linear(1, 4), nn.BatchNorm1d(4)
        self.attention, self.out = nn.MultiheadAttention(4, 1, batch_first=True), nn.Linear(4, 1, bias=False)
        nn.init.zeros_(self.out.weight)

    def shrinkage(self, energy, noise_variance, prior):
        features = self.embed(torch.log1p(energy / noise_variance).view(-1, energy.shape[-1], 1))
        features = self.norm(features.mT).mT
        mixed = features + self.attention(features, features, features, need_weights=False)[0]
        return self.base.shrinkage(energy, noise_variance * self.out(mixed).view_as(energy).exp(), prior)


def test_probes_find_the_onsager_term(problem, device):
    p = problem(devices=4000, blocks=1, device=device)
    iterate, layer = Iterate.start(p.received[:, 0], p.pilots), AMPLayer(Rolled())
    first, second = (layer.linearize(iterate, Prior(torch.zeros(1)), matrix=True) for _ in range(2))
    assert first.slopes.mean(-1).tolist() == pytest.approx([0.1, 0.1], abs=0.01)
    assert (first.jacobian - torch.tensor([[0.1, 0.3j], [0.3j, 0.1]])).abs().max() < 0.015
    assert torch.equal(first.slopes, second.slopes)


@pytest.mark.parametrize("checkpointing", [False, True])
@pytest.mark.real_device
def test_attention_and_batch_norm_train(problem, checkpointing):
    p = problem(batch=4, blocks=1, devices=60, pilot_length=30, dtype=torch.complex64)
    net = p.net(Attending(), 3, trainable=["denoiser"])
    net.checkpointing, optimizer, losses = checkpointing, torch.optim.Adam(net.parameters(), 0.02), []
    for _ in range(6):
        optimizer.zero_grad()
        loss = (net(p.received).channels - p.channels).norm(dim=(-2, -1)).log().mean()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.02 and net.layers[0].denoiser.attention.in_proj_weight.grad.any()
    assert checkpointing or int(net.denoiser.norm.num_batches_tracked) == 6
    expected = net.eval()(p.received).channels
    with torch.inference_mode():
        torch.testing.assert_close(net(p.received).channels, expected, rtol=1e-4, atol=1e-10)


def test_mixing_without_saying_so_is_caught_as_soon_as_it_starts(problem):
    p, message = problem(blocks=1), "mixes devices.*separable = False"
    with pytest.raises(ValueError, match=message):
        p.run(type("Silent", (Rolled,), {"separable": True})())
    net = p.net(type("Silent", (Attending,), {"separable": True})(), 2, trainable=["denoiser"])
    net(p.received).channels.norm().backward()
    torch.optim.Adam(net.parameters()).step()
    with pytest.raises(ValueError, match=message):
        net(p.received)


def test_a_radial_denoisers_own_forward_is_not_bypassed(problem):
    class Muted(SoftThresholdDenoiser):
        def forward(self, pseudo_data, noise_variance, prior):
            return 0 * super().forward(pseudo_data, noise_variance, prior)

    assert not problem().run(Muted()).channels.any()


def test_the_check_draws_no_random_numbers(problem):
    class Dropping(RadialDenoiser):
        def shrinkage(self, energy, noise_variance, prior):
            return nn.functional.dropout(energy / (energy + noise_variance), 0.1)

    p = problem(blocks=1)
    net, found = p.net(Dropping(), 2), []
    for _ in range(2):
        torch.manual_seed(0)
        found.append(net(p.received).channels)
    assert torch.equal(*found)
