"""Pilots that learn, that come with the call, and that users write."""

import pytest
import torch
from torch import nn

from torch_siamp import SIAMP, MarkovActivity, MMSEDenoiser
from torch_siamp.pilots import DensePilots, Pilots
from torch_siamp.result import map_blocks

TINY = {"devices": 8, "pilot_length": 5, "blocks": 2, "batch": 1, "activity_rate": 0.3, "snr_db": 10}


@pytest.mark.parametrize("route", ["built", "called", "each"])
def test_gradcheck_through_the_signal_the_norms_and_the_network(problem, denoiser, route):
    p = problem(**TINY)

    def run(pilots):
        draw = p.scenario.sample(pilots, 1, 3)
        net = SIAMP(
            pilots if route == "built" else p.pilots, denoiser, p.scenario.activity, 2, iteration="amp"
        )
        out = net(draw.received, draw.path_gain, pilots=None if route == "built" else pilots)
        return out.pseudo_data / draw.channels.abs().max()

    start = (p.pilots * torch.linspace(1, 2, 8))[None if route == "each" else ...]
    assert torch.autograd.gradcheck(run, start.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("wrap", [nn.Parameter, lambda pilots: pilots.clone().requires_grad_()])
def test_the_network_follows_a_tensor_that_an_optimiser_moves(problem, assert_same, wrap):
    p = problem()
    pilots = wrap(p.pilots.clone())
    net, optimizer = SIAMP(pilots, MMSEDenoiser(), MarkovActivity(), 3), torch.optim.Adam([pilots], 0.01)
    for seed in range(2):
        draw = p.scenario.sample(pilots, 2, seed)
        (net(draw.received, draw.path_gain).channels - draw.channels).norm().log().backward()
        optimizer.step()
    fixed = SIAMP(pilots.detach(), MMSEDenoiser(), MarkovActivity(), 3)
    assert (pilots - p.pilots).abs().mean() > 0.01
    assert_same(net(p.received, p.path_gain), fixed(p.received, p.path_gain))


@pytest.mark.parametrize("normalize", [True, False])
def test_trainable_pilots_keep_their_energy(problem, device, normalize):
    p = problem(device=device)
    net = p.net(layers=3, trainable=["pilots"], normalize_pilots=normalize)
    torch.testing.assert_close(net.pilots.matrix(), p.pilots)
    optimizer = torch.optim.Adam(net.parameters(), 0.05)
    for seed in range(2):
        draw = p.scenario.sample(net.pilots, 2, seed)
        (net(draw.received, draw.path_gain).channels - draw.channels).norm().log().backward()
        optimizer.step()
    learned = net.pilots.matrix()
    assert (learned - p.pilots).norm() > 0.3 * p.pilots.norm()
    torch.testing.assert_close(learned.norm(dim=0), p.pilots.norm(dim=0))


@pytest.mark.parametrize("options", [{}, {"side_information": "smooth"}, {"tolerance": 0.1, "rescue": 1}])
def test_each_sample_can_have_its_own(problem, assert_same, device, options):
    p = problem(batch=3, device=device)  # As many samples as blocks, so that a mix-up would go unnoticed.
    each = torch.stack(
        [p.scenario.make_pilots(seed, dtype=p.pilots.dtype, device=device) for seed in (1, 2, 3)]
    )
    received = torch.einsum("bln,bjnm->bjlm", each, p.channels) + p.received - p.pilots @ p.channels
    torch.testing.assert_close(p.scenario.sample(each, 3).received, received, rtol=1e-9, atol=1e-18)
    out = p.net(**options)(received, p.path_gain, pilots=each)
    for b in range(3):
        alone = SIAMP(each[b], MMSEDenoiser(), p.scenario.activity, 8, **options)(received[b], p.path_gain[b])
        assert_same(map_blocks(lambda tensors, _, b=b: tensors[0][b], [out]), alone, 1e-6)


class Operator(Pilots):
    def __init__(self, matrix, norms=None):
        super().__init__(len(matrix), matrix.shape[1] if norms is None else norms)
        self.register_buffer("entries", matrix)

    def forward(self, channels):
        return self.entries @ channels

    def adjoint(self, residual):
        return self.entries.mH @ residual


class OnlyMatrix(Pilots):
    def __init__(self, matrix):
        super().__init__(*matrix.shape)
        self.entries = nn.Parameter(matrix.clone())

    def matrix(self):
        return self.entries


@pytest.mark.parametrize("kind", [Operator, OnlyMatrix])
def test_a_users_operator_needs_only_its_documented_methods(problem, assert_same, device, kind):
    p = problem(device=device)
    own = kind(p.pilots)
    torch.testing.assert_close(p.scenario.sample(own, 2).received, p.received, rtol=1e-9, atol=1e-18)
    net = SIAMP(own, MMSEDenoiser(), p.scenario.activity, 8)
    assert_same(net(p.received, p.path_gain), p.run(normalize_pilots=False))
    torch.testing.assert_close(net.to(torch.float32).pilots.matrix(), p.pilots.to(torch.complex64))


def test_an_operator_is_diagnosed_like_a_matrix(problem, assert_same):
    p = problem(pilots="dft")
    matrix = 5 * p.pilots.matrix()
    net = SIAMP(Operator(matrix, matrix.norm(dim=0)), MMSEDenoiser(), p.scenario.activity, 8)
    assert net.settings()["iteration"] == "oamp"
    torch.testing.assert_close(net(5 * p.received, p.path_gain).score, p.run().score)
    with pytest.warns(UserWarning, match="columns of norm 5"):
        SIAMP(Operator(matrix), MMSEDenoiser(), p.scenario.activity, iteration="amp")
    with pytest.raises(ValueError, match="not the conjugate transpose"):
        wrong = type("Wrong", (Operator,), {"adjoint": lambda self, r: self.entries.T @ r})
        SIAMP(wrong(matrix), MMSEDenoiser(), p.scenario.activity)
    with pytest.raises(NotImplementedError, match="must implement forward and adjoint, or matrix"):
        SIAMP(Pilots(4, 8), MMSEDenoiser(), p.scenario.activity)


def test_a_change_to_the_pilots_reaches_the_kept_products(problem, assert_same):
    p, other = (
        problem(seed=s, batch=1, devices=520, pilot_length=130, dtype=torch.complex64) for s in (0, 1)
    )
    net = p.net()
    net(p.received, p.path_gain)
    net.load_state_dict(other.net().state_dict())
    assert_same(net(other.received, other.path_gain), other.run(), 0)


def test_refusals(problem):
    p = problem()
    for net, pilots, message in [
        (p.net(), p.pilots.expand(3, -1, -1), r"samples of shape \(3,\)"),
        (p.net(), p.pilots.expand(2, 3, -1, -1), "from block to block"),
        (p.net(), DensePilots(p.pilots.to(torch.complex64)), "must be torch.complex128"),
        (p.net(trainable="matched_filter"), p.pilots, "network's own pilots"),
        (problem(pilots="dft").net(), p.pilots, "orthogonal rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            net(p.received, p.path_gain, pilots=pilots)
    with pytest.raises(ValueError, match="must be dense"):
        problem(pilots="dft").net(trainable="pilots")
