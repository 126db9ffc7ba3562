"""Layers outside a network, and a user's own inside one."""

from functools import partial

import pytest
import torch
from torch import nn

from torch_siamp import AMPLayer, Iterate, Layer, MMSEDenoiser, Prior
from torch_siamp.layers import CoupledLayer, OAMPLayer, Reading


def loop(p, layers, between=lambda iterate: iterate, received=None):
    iterate = Iterate.start(p.received[:, 0] if received is None else received, p.pilots)
    prior = Prior(torch.tensor(0.1, dtype=torch.float64).logit(), 2, p.path_gain)
    for layer in layers:
        iterate = between(layer(iterate, prior))
    return iterate, prior


def close(got, expected, tolerance):
    assert got.dtype == expected.dtype and got.shape == expected.shape
    assert (got - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.complex64, 1e-4), (torch.complex128, 1e-10)])
@pytest.mark.parametrize(
    ("pilots", "kind"), [("gaussian", AMPLayer), ("dft", OAMPLayer), ("coupled", CoupledLayer)]
)
def test_the_loop_is_the_network(problem, denoiser, device, pilots, kind, dtype, tolerance):
    p = problem(pilots=pilots, dtype=dtype, device=device)
    assert p.path_gain.median() < 1e-9
    iterate, prior = loop(p, [kind(denoiser) for _ in range(8)])
    out = p.run(denoiser, side_information="none")
    for name in ("channels", "pseudo_data", "noise_variance"):
        close(getattr(iterate, name), getattr(out, name)[:, 0], tolerance)
    close(Reading(denoiser, iterate, prior).result().score, out.score[:, 0], 100 * tolerance)


def test_what_it_shows_obeys_the_equations_in_the_callers_units(problem):
    p = problem()
    p.pilots = p.pilots * torch.linspace(2, 30, 120)
    start = Iterate.start(p.received[:, 0], p.pilots)
    close(start.residual, p.received[:, 0], 1e-12)
    iterate, _ = loop(p, [AMPLayer(MMSEDenoiser())] * 3)
    energy = p.pilots.norm(dim=0).square()
    close(iterate.pseudo_data, iterate.channels + p.pilots.mH @ iterate.residual / energy[:, None], 1e-12)
    close(iterate.noise_variance, iterate.residual.abs().square().mean((1, 2)), 1e-12)
    close(iterate.device_noise, iterate.noise_variance[:, None] / energy, 1e-12)


def test_replace_takes_what_it_shows(problem):
    p, layers = problem(), [AMPLayer(MMSEDenoiser())] * 5
    close(loop(p, layers, lambda i: i.replace(**i))[0].channels, loop(p, layers)[0].channels, 1e-10)
    iterate = loop(p, layers)[0]
    for name, value in iterate.items():
        close(iterate.replace(**{name: 3 * value})[name], 3 * value, 1e-12)
    for changes, message in [
        ({"pseudodata": iterate.pseudo_data}, "did you mean 'pseudo_data'"),
        ({"pseudo_data": iterate.pseudo_data.mT}, r"shape \(2, 120, 2\)"),
        ({"channels": iterate.channels.abs()}, "must be complex"),
    ]:
        with pytest.raises(ValueError, match=message):
            iterate.replace(**changes)
    with pytest.raises(ValueError, match="prior is for 3 antennas"):
        layers[0](iterate, Prior(torch.zeros(1), 3, p.path_gain))
    with pytest.raises(ValueError, match="would ignore"):
        AMPLayer(type("Deaf", (MMSEDenoiser,), {"uses_mean": False})())(
            iterate, Prior(torch.zeros(1), 2, p.path_gain, mean=iterate.channels)
        )


def test_a_module_between_layers_gets_the_same_gradient_in_single_precision(problem):
    def loss(dtype, scale):
        p = problem(dtype=dtype, transmit_power_dbm=0)
        layers = [AMPLayer(MMSEDenoiser())] * 4
        iterate, _ = loop(p, layers, lambda i: i.replace(pseudo_data=scale * i.pseudo_data))
        return (iterate.channels - p.channels[:, 0]).norm().log()

    scale = torch.tensor(0.9, requires_grad=True)
    loss(torch.complex64, scale).backward()
    slope = (loss(torch.complex128, 0.9 + 1e-6) - loss(torch.complex128, 0.9 - 1e-6)) / 2e-6
    assert float(scale.grad) == pytest.approx(float(slope), rel=1e-3)


class Textbook(Layer):
    def __init__(self, denoiser, memory=1.0):
        super().__init__(denoiser)
        self.weight = nn.Parameter(torch.tensor(memory))

    def forward(self, iterate, prior):
        channels, slope = self.denoise(iterate, prior)
        length, devices = iterate.pilots.shape
        onsager = self.weight * devices / length * slope * iterate.residual
        return iterate.advance(channels, iterate.received - iterate.pilots(channels) + onsager, slope)


class Wrapped(nn.Module):
    """No subclass of ours, and with a memory."""

    def __init__(self, denoiser):
        super().__init__()
        self.inner = AMPLayer(denoiser, 0, "scalar")

    def forward(self, iterate, prior):
        return self.inner(iterate, prior).replace(memory={"before": iterate.channels})


@pytest.mark.parametrize("own", [Textbook, Wrapped])
@pytest.mark.parametrize("options", [{}, {"tolerance": 0.2}, {"side_information": "smooth"}, {"rescue": 1}])
def test_a_users_layer_runs_in_the_network(problem, assert_same, own, options):
    p = problem(batch=3, blocks=2, transmit_power_dbm=-5)
    assert_same(p.run(iteration=own, **options), p.run(damping=0, onsager="scalar", **options), 1e-7)


def test_a_users_layer_takes_arguments_and_trains(problem):
    p = problem()
    net = p.net(layers=3, iteration=partial(Textbook, memory=0.5), trainable=True)
    assert net.settings()["trainable"] == ["prior_offsets", "layer"] and net.layers[0].weight == 0.5
    (net(p.received, p.path_gain).pseudo_data - p.channels).norm().log().backward()
    assert all(parameter.grad.any() for parameter in net.parameters())


def test_a_layer_that_only_replaces_can_still_converge(problem):
    class Still(Layer):
        def forward(self, iterate, prior):
            return iterate.replace(residual=iterate.residual)

    assert problem().run(iteration=Still).converged.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"iteration": Textbook, "damping": 0.1}, "called with the denoiser and .*damping"),
        ({"iteration": AMPLayer(MMSEDenoiser())}, "a class that is called with the denoiser"),
        ({"iteration": lambda denoiser: nn.Identity()}, "holds the denoiser"),
        ({"iteration": type("Lazy", (Layer,), {"forward": lambda *_: None})}, "must return an Iterate"),
    ],
)
def test_a_bad_layer_is_named(problem, options, message):
    with pytest.raises(ValueError, match=message):
        problem().run(**options)
