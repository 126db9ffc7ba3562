import math
from dataclasses import replace

import pytest
import torch

from torch_siamp import (
    SIAMP,
    Denoiser,
    MixtureDenoiser,
    MMSEDenoiser,
    Prior,
    Scenario,
    load_model,
    save_model,
)
from torch_siamp.denoisers.mixture_levels import Levels
from torch_siamp.evaluation.metrics import block_nmse_db, missed_detection
from torch_siamp.planes import to_planes

SCENARIO = Scenario(devices=200, pilot_length=45, blocks=4)
PILOTS = SCENARIO.make_pilots(seed=0)
DRAW = SCENARIO.sample(PILOTS, batch_size=3, seed=0)


def network(layers=25, pilots=None, denoiser=None, **options):
    options, pilots = {"side_information": "filter"} | options, PILOTS if pilots is None else pilots
    return SIAMP(pilots, denoiser or MixtureDenoiser(), SCENARIO.activity, layers, **options)


def nmse(result, draw=None):
    return float(block_nmse_db(result.channels, (draw or DRAW).channels).median())


@pytest.mark.parametrize("field", ["complex", "real"])
@pytest.mark.parametrize("noises", [1, 30])
def test_against_bayes_rule_and_autograd(field, noises):
    torch.manual_seed(0)
    real = {"dtype": torch.float64}
    u = torch.randn(2, 30, 2, dtype=torch.complex128 if field == "complex" else torch.float64)
    u, noise = u * torch.logspace(-0.5, 2, 30, **real)[:, None], 0.5 + torch.rand(2, noises, **real)
    levels = replace(
        Levels.blank(torch.full((2, 1), 12.5, **real), 5),
        shares=torch.randn(5, 2, 1, **real).softmax(0),
        likelihood=torch.rand(5, 2, 30, **real),
    )
    prior = Prior(torch.randn(2, 30, **real), 2, field=field, fitted=levels)
    denoiser, gains = MixtureDenoiser(5, 10.0), math.exp(12.5) / 10 ** torch.arange(5, **real).view(5, 1, 1)

    def log_density(variance):
        parts = to_planes(u).flatten(0, 1).unsqueeze(1)
        return torch.distributions.Normal(0, (variance * 2 / len(parts)).sqrt()).log_prob(parts).sum(0)

    weights = levels.shares * levels.likelihood
    ratios = (weights / weights.sum(0)).log() + log_density(gains + noise) - log_density(noise)
    posterior = torch.cat([ratios + prior.log_odds, torch.zeros(1, 2, 30, **real)]).softmax(0)[:-1]
    expected = (posterior * gains / (gains + noise)).sum(0)[..., None] * u
    torch.testing.assert_close(denoiser(u, noise, prior), expected)
    torch.testing.assert_close(denoiser.evidence(u, noise, prior), ratios.logsumexp(0))

    ours, autograd = (
        f(denoiser, to_planes(u), noise, prior, True) for f in (MixtureDenoiser.linearize, Denoiser.linearize)
    )
    torch.testing.assert_close(ours[:3], autograd[:3])
    counts = posterior.sum(-1, keepdim=True) + 0.05
    torch.testing.assert_close(ours.fitted.shares, counts / counts.sum(0), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"side_information": "smooth", "window": 3, "tolerance": 0.05}),
        ("gaussian", {"side_information": "track"}),
        ("gaussian", {"iteration": "vamp", "tolerance": 0.05}),
        ("dft", {"iteration": "oamp"}),
        ("coupled", {"iteration": "coupled", "tolerance": 0.05, "rescue": 1}),
    ],
)
def test_it_comes_close_to_mmse_told_the_gains(kind, options):
    scenario = replace(SCENARIO, pilots=kind)
    pilots = scenario.make_pilots(seed=0)
    draw = scenario.sample(pilots, batch_size=2, seed=1)
    ours = network(30, pilots, **options)(draw.received)
    told = network(30, pilots, MMSEDenoiser(), **options)(draw.received, draw.path_gain)
    assert nmse(ours, draw) < nmse(told, draw) + 1.5
    assert missed_detection(ours.score, draw.active) <= 0.01


def test_a_quiet_block_is_not_taken_for_hidden_devices_but_an_overloaded_one_is():
    assert network()(DRAW.received).missed.mean() < 0.01
    scenario = replace(SCENARIO, pilot_length=20)
    pilots = scenario.make_pilots(seed=0)
    draw = scenario.sample(pilots, batch_size=3, seed=0)
    result = network(25, pilots)(draw.received)
    assert abs(result.missed.mean() - (~result.active[draw.active]).float().mean()) < 0.2


@pytest.mark.parametrize("shape", [1.0, 4.0, 16.0])
def test_it_measures_how_white_the_noise_is_and_keeps_its_slope_exact(shape):
    torch.manual_seed(0)
    u = torch.zeros(4000, 16, dtype=torch.complex128)
    u[:, : int(shape)] = torch.randn(4000, int(shape), dtype=u.dtype) * math.sqrt(16 / shape)
    denoiser, noise, prior = MixtureDenoiser(), torch.ones(1).double(), Prior(torch.tensor([-2.0]), 16)
    ours = denoiser.linearize(to_planes(u), noise, prior, False)
    assert float(ours.fitted.whiteness) == pytest.approx(shape / 16, rel=0.1)
    assert (denoiser.evidence(u, noise, replace(prior, fitted=ours.fitted)) > 5).float().mean() < 0.002
    few, prior = to_planes(u[:20]), replace(prior, fitted=ours.fitted)
    energy = few.square().sum((0, 1)).requires_grad_()
    shrinkage, slope = denoiser.shrinkage_and_slope(energy, noise, prior)
    torch.testing.assert_close(slope, torch.autograd.grad(shrinkage.sum(), energy)[0])


def test_it_converges_with_many_correlated_antennas():
    scenario = Scenario(300, 60, 16, 2, antenna_correlation=0.7)
    pilots = scenario.make_pilots(seed=1)
    draw = scenario.sample(pilots, batch_size=2, seed=1)
    assert (network(40, pilots)(draw.received).noise_variance < 4 * draw.noise_variance).all()


def test_a_real_signal_of_equal_gains():
    scenario = Scenario(200, 100, 1, 2, field="real", equal_gains=True, snr_db=40.0, snr_of="signal")
    pilots = scenario.make_pilots(seed=0)
    draw = scenario.sample(pilots, batch_size=3, seed=0)
    assert nmse(network(25, pilots, field="real")(draw.received), draw) < -42


def test_no_scale_matters_neither_the_signals_nor_the_hints():
    net, received = network(6, PILOTS.to(torch.complex128)), DRAW.received.to(torch.complex128)
    gain = DRAW.path_gain.double()
    torch.testing.assert_close(net(received * 3e7).score, net(received).score)
    torch.testing.assert_close(
        net(received, gain * 777).score, net(received, gain).score, atol=1e-5, rtol=1e-5
    )


def test_a_hint_helps_and_a_wrong_one_does_little_harm():
    net = network(8)
    plain, hinted = nmse(net(DRAW.received)), nmse(net(DRAW.received, DRAW.path_gain))
    assert hinted < plain - 0.5
    assert nmse(net(DRAW.received, DRAW.path_gain.flip(-1))) < plain + 2
    assert nmse(network(8, denoiser=MixtureDenoiser(hint_db=None))(DRAW.received, DRAW.path_gain)) == plain
    assert net(DRAW.received, DRAW.path_gain * (torch.arange(200) % 2)).score.isfinite().all()


def test_it_remembers_each_devices_gain_whatever_its_pilots_norm():
    scenario = replace(SCENARIO, blocks=25, pilot_length=70)
    pilots = scenario.make_pilots(seed=0) * torch.logspace(-0.5, 0.5, 200)
    draw, net, state = scenario.sample(pilots, seed=0), network(15, pilots), None
    for block in draw.received[0]:
        _, state = net.step(block, state)
    error = 10 * (net.denoiser.estimate_gain(state) / draw.path_gain[0]).log10()[draw.active[0].sum(0) >= 3]
    assert error.abs().median() < 1.5 and error.median().abs() < 1


def test_memory_helps_and_forgetting_ends_it():
    forgetful = network(8, denoiser=MixtureDenoiser(forgetting=1), side_information="none")
    alone = forgetful(DRAW.received)
    torch.testing.assert_close(alone.score[:, 3:], forgetful(DRAW.received[:, 3:]).score)
    assert nmse(network(8, side_information="none")(DRAW.received)) < nmse(alone) - 0.5


@pytest.mark.parametrize("factors", [(0, 1, 0, 1), (1e4, 1, 1, 1), (1, 1e-4, 1, 1), (1e-4, 1, 1e4, 1)])
def test_silence_and_jumps_of_scale_poison_nothing(factors):
    result = network(30)(DRAW.received * torch.tensor(factors)[:, None, None])
    assert result.score.isfinite().all()
    assert missed_detection(result.score[:, 3], DRAW.active[:, 3]) == 0


def test_step_stream_and_a_saved_model_agree(tmp_path):
    net = network(4, denoiser=MixtureDenoiser(12, 6.0, None, 0.1), trainable=["level_offsets"])
    untrained = network(4, denoiser=MixtureDenoiser(12, 6.0, None, 0.1))(DRAW.received)
    torch.testing.assert_close(net(DRAW.received).score, untrained.score)
    torch.nn.init.constant_(net.denoiser.level_offsets, 0.5)
    save_model(net, tmp_path / "model.safetensors")
    loaded, whole = (
        load_model(tmp_path / "model.safetensors", PILOTS),
        net.requires_grad_(False)(DRAW.received),
    )
    assert not torch.allclose(whole.score, untrained.score)
    assert torch.equal(torch.cat([r.score for r in loaded.stream(DRAW.received.split(3, 1))], 1), whole.score)
    state = loaded.step(DRAW.received[:, 0])[1]
    assert torch.equal(loaded.step(DRAW.received[:, 1], state)[0].score, whole.score[:, 1])
    with pytest.raises(ValueError, match="state must come from"):
        network(4).step(DRAW.received[:, 1], state)


def test_gradients_through_layers_and_memory_match_differences():
    net = network(3, PILOTS.to(torch.complex128), damping=0.1, trainable=True)
    received = DRAW.received[0, :2].to(torch.complex128) * 1e5
    direction = torch.randn(received.shape, dtype=received.dtype, generator=torch.Generator().manual_seed(0))

    def loss(step):
        return net(received + 1e-2 * step * direction, DRAW.path_gain[0]).channels[1].abs().square().sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    loss(step).backward()
    torch.testing.assert_close(step.grad, (loss(1e-5) - loss(-1e-5)).detach() / 2e-5, rtol=1e-4, atol=0)
    assert all(layer.denoiser.level_offsets.grad.all() for layer in net.layers)


@pytest.mark.parametrize(
    "setting", [{"levels": 1}, {"spacing_db": 0}, {"spacing_db": 50}, {"hint_db": 0}, {"forgetting": 0}]
)
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        MixtureDenoiser(**setting)
