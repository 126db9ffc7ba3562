import warnings
from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import expit

from torch_siamp import SIAMP, MMSEDenoiser, Scenario
from torch_siamp.evaluation import oracle_lmmse
from torch_siamp.layers.vamp import VAMPLayer
from torch_siamp.pilots import gaussian_pilots

SPOILED = {
    "ill-conditioned": lambda s: gaussian_pilots(*s.shape, condition_number=100),
    "0/1": lambda s: (s.real > 0).to(s.dtype),
    "non-zero mean": lambda s: s + 0.2,
    "repeated rows": lambda s: torch.cat([s[:70], s[:10].repeat(3, 1)]),
}


def nmse_db(estimate, truth):
    return float(20 * ((estimate - truth).norm() / truth.norm()).log10())


def textbook_vamp(matrix, received, rate, noise, layers):
    """For a real vector whose active entries are N(0, 1), with an explicit inverse."""
    devices = matrix.shape[1]
    message, variance = np.zeros(devices), rate
    for _ in range(layers):
        covariance = np.linalg.inv(matrix.T @ matrix / noise + np.eye(devices) / variance)
        mean, error = (
            covariance @ (matrix.T @ received / noise + message / variance),
            covariance.trace() / devices,
        )
        tau = 1 / (1 / error - 1 / variance)
        u = tau * (mean / error - message / variance)
        active = expit(np.log(rate / (1 - rate)) + (u**2 / tau / (1 + tau) - np.log1p(1 / tau)) / 2)
        estimate = active * u / (1 + tau)
        error = np.mean(active * (tau / (1 + tau) + (u / (1 + tau)) ** 2) - estimate**2)
        variance = 1 / (1 / error - 1 / tau)
        message = variance * (estimate / error - u / tau)
    return estimate


@pytest.mark.parametrize("given", [False, True])
def test_ends_where_textbook_vamp_does(given):
    scenario = Scenario.load("real-250x500", devices=200, pilot_length=100, condition_number=15)
    pilots = scenario.make_pilots(dtype=torch.complex128)
    draw, noise = scenario.sample(pilots, 4), scenario.noise_variance
    layer = partial(VAMPLayer, noise_variance=noise if given else None)
    net = SIAMP(
        pilots, MMSEDenoiser(), scenario.activity, 25, iteration=layer, field="real", normalize_pilots=False
    )
    got = net(draw.received, draw.path_gain).channels.squeeze().numpy()
    expected = np.stack(
        [textbook_vamp(pilots.numpy(), y, 0.1, noise, 25) for y in draw.received.squeeze().numpy()]
    )
    assert np.linalg.norm(got - expected) < 0.15 * np.linalg.norm(expected - draw.channels.squeeze().numpy())


@pytest.mark.parametrize(("asked", "iteration"), [("auto", "vamp"), ("covariance", "covariance")])
def test_guard_subcarriers_leave_the_noise_of_the_pseudo_data_right(problem, asked, iteration):
    p = problem(batch=4, devices=300, pilot_length=60, blocks=1, antennas=8, snr_db=-10)
    pilots, received = (torch.nn.functional.pad(rows, (0, 0, 2, 2)) for rows in (p.pilots, p.received))
    result = SIAMP(pilots, MMSEDenoiser(), p.scenario.activity, 20, iteration=asked)(received, p.path_gain)
    plain = p.run(layers=20, iteration=iteration)
    assert result.statistic[~p.active].mean() / plain.statistic[~p.active].mean() == pytest.approx(
        1, abs=0.02
    )


@pytest.mark.parametrize(("condition_number", "target"), [(None, -44.5), (15, -43)])
def test_the_real_benchmark(condition_number, target):
    scenario = Scenario.load("real-250x500", condition_number=condition_number)
    pilots = scenario.make_pilots()
    draw = scenario.sample(pilots, 128)
    net = SIAMP(pilots, MMSEDenoiser(), scenario.activity, 12, iteration=VAMPLayer, field="real")
    assert nmse_db(net(draw.received, draw.path_gain).channels, draw.channels) < target


@pytest.mark.parametrize("kind", SPOILED)
def test_takes_over_where_amp_fails(kind):
    scenario = Scenario(devices=300, pilot_length=100, blocks=1, equal_gains=True, snr_db=20)
    pilots = SPOILED[kind](scenario.make_pilots())
    draw = scenario.sample(pilots, 16)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        net = SIAMP(pilots, MMSEDenoiser(), scenario.activity, 30)
    assert net.settings()["iteration"] == "vamp"
    result = net(draw.received, draw.path_gain)
    assert result.converged.all() and nmse_db(result.channels, draw.channels) < -30
    assert 0.004 < result.active[~draw.active].float().mean() < 0.02
    error = (result.pseudo_data - draw.channels).abs().square() * pilots.norm(dim=0).square()[:, None]
    assert error.mean() / result.noise_variance.mean() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("length", [60, 90])
def test_as_many_symbols_as_devices_or_more(problem, length):
    p = problem(
        batch=16, devices=60, pilot_length=length, activity_rate=0.3, equal_gains=True, snr_db=30, blocks=1
    )
    bound = oracle_lmmse(p.pilots, p.received, p.active, p.path_gain, p.noise_variance)
    single = p.net(layers=15, iteration=VAMPLayer).float()
    assert nmse_db(single(p.received, p.path_gain).channels, p.channels) < nmse_db(bound, p.channels) + 0.5


def test_orthogonal_pilots_end_where_the_orthogonal_layer_does(problem):
    p = problem(pilots="dft", batch=4)
    got, expected = (p.run(layers=30, iteration=kind).channels for kind in (VAMPLayer, "oamp"))
    assert (got - expected).norm() < 0.1 * (expected - p.channels).norm()


def test_one_svd_serves_every_layer_block_and_call(problem, monkeypatch):
    p, calls, svd = problem(), [], torch.linalg.svd
    monkeypatch.setattr(
        torch.linalg, "svd", lambda *args, **options: calls.append(1) or svd(*args, **options)
    )
    net = p.net(iteration=VAMPLayer)
    for _ in range(2):
        net(p.received, p.path_gain)
    assert len(calls) == 1


def test_warns_of_coupled_pilots(problem):
    with pytest.warns(UserWarning, match='use iteration="coupled"'):
        problem(pilots="coupled").net(iteration="vamp")
