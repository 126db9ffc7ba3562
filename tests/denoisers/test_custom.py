"""Users' denoisers, with autograd supplying the derivative."""

import contextlib

import pytest
import torch

from torch_siamp import Denoiser, MMSEDenoiser, RadialDenoiser, SoftThresholdDenoiser


class Radial(RadialDenoiser):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.ones(()))

    def shrinkage(self, energy, noise_variance, prior):
        return torch.relu(1 - self.scale * prior.threshold * (noise_variance / energy).sqrt())


class General(Denoiser):
    needs_path_gain = has_likelihood = True

    def evidence(self, pseudo_data, noise_variance, prior):
        total = prior.path_gain + noise_variance
        energy = pseudo_data.abs().square().sum(-1)
        return energy * (1 / noise_variance - 1 / total) - prior.antennas * torch.log(total / noise_variance)

    def forward(self, pseudo_data, noise_variance, prior):
        active = torch.sigmoid(prior.log_odds + self.evidence(pseudo_data, noise_variance, prior))
        return (active * prior.path_gain / (prior.path_gain + noise_variance)).unsqueeze(-1) * pseudo_data


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("onsager", ["scalar", "matrix"])
@pytest.mark.parametrize(("own", "shipped"), [(Radial, SoftThresholdDenoiser), (General, MMSEDenoiser)])
def test_agrees_with_the_analytic_one(problem, assert_same, mode, onsager, own, shipped):
    p = problem()
    net = p.net(own(), onsager=onsager)
    with mode():
        out = net(p.received, p.path_gain)
    assert_same(out, p.run(shipped(), onsager=onsager), 1e-8)
    assert not out.channels.requires_grad


def test_own_parameters_train_through_the_onsager_term(problem):
    p = problem(blocks=1)
    own, shipped = (
        p.net(Radial(), trainable=["denoiser"]),
        p.net(SoftThresholdDenoiser(), trainable=["thresholds"]),
    )
    for net in (own, shipped):
        (net(p.received).channels - p.channels).abs().square().sum().log().backward()
    for mine, theirs in zip(own.parameters(), shipped.parameters(), strict=True):
        torch.testing.assert_close(mine.grad, theirs.grad[2])


@pytest.mark.parametrize("own", [Radial, General])
@pytest.mark.real_device
def test_checkpointing_keeps_the_gradients(problem, own):
    p, gradients = problem(), []
    for checkpointing in (False, True):
        net = p.net(own(), 3, trainable=True)
        net.checkpointing = checkpointing
        (net(p.received, p.path_gain).pseudo_data - p.channels).abs().square().sum().log().backward()
        gradients.append([parameter.grad for parameter in net.parameters()])
    torch.testing.assert_close(*gradients)


def test_a_wrong_return_value_is_named(problem):
    class Real(Denoiser):
        def forward(self, pseudo_data, noise_variance, prior):
            return pseudo_data.abs()

    with pytest.raises(ValueError, match=r"Real\.forward must return a complex tensor"):
        problem().run(Real())
