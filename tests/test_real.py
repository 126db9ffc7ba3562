"""`field="real"` in every part, against references that share no code with it."""

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

from torch_siamp import SIAMP, MMSEDenoiser, Prior, Scenario, SoftThresholdDenoiser
from torch_siamp.denoisers import minimax_threshold
from torch_siamp.planes import to_planes

EASY = {"field": "real", "devices": 400, "pilot_length": 200, "equal_gains": True, "snr_db": 15}


@pytest.mark.parametrize("antennas", [1, 3])
def test_the_posterior_mean_follows_from_real_densities(antennas):
    rows, gain, noise = np.random.default_rng(0).normal(size=(20, antennas)), 2.0, 0.3
    on, off = (stats.norm.pdf(rows, scale=np.sqrt(v)).prod(1) for v in (gain + noise, noise))
    rate, gains, variance = torch.tensor([[0.2], [gain], [noise]], dtype=torch.float64)
    inputs = torch.tensor(rows), variance, Prior(rate.logit(), path_gain=gains)
    np.testing.assert_allclose(MMSEDenoiser().evidence(*inputs), np.log(on / off))
    weight = 0.2 * on / (0.2 * on + 0.8 * off) * gain / (gain + noise)
    np.testing.assert_allclose(MMSEDenoiser()(*inputs), weight[:, None] * rows)


@pytest.mark.parametrize(("rate", "antennas"), [(0.1, 1), (0.01, 2), (0.5, 5)])
def test_the_threshold_minimises_the_worst_case_error(rate, antennas):
    density = stats.chi(antennas).pdf

    def risk(theta):
        norms = np.linspace(theta, theta + 10, 2001)
        silent = integrate.simpson((norms - theta) ** 2 * density(norms), x=norms)
        return rate * (antennas + theta**2) + (1 - rate) * silent

    best = optimize.minimize_scalar(risk, bounds=(0, 6)).x
    assert float(minimax_threshold(rate, antennas, "real")) == pytest.approx(best, abs=1e-4)


def test_the_onsager_term_is_the_real_jacobian(denoiser):
    rows = torch.randn(12, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    one = rows.new_ones(1)
    prior = Prior(-one, 3, 2 * one, field="real")
    jacobian = torch.autograd.functional.jacobian(lambda u: denoiser(u, one / 2, prior), rows)
    expected, got = (
        torch.einsum("nbna->ab", jacobian) / 12,
        denoiser.linearize(to_planes(rows), one / 2, prior, True),
    )
    torch.testing.assert_close(got.jacobian, expected)
    torch.testing.assert_close(got.slopes.mean(), expected.trace() / 3)


def test_undamped_it_is_textbook_amp():
    scenario = Scenario.load("real-250x500")
    pilots = scenario.make_pilots(dtype=torch.float64)
    received = scenario.sample(pilots).received
    matrix, y = pilots.numpy(), received.flatten().numpy()
    x, residual = np.zeros(500), y
    for _ in range(15):
        u = x + matrix.T @ residual
        x = np.sign(u) * np.maximum(np.abs(u) - 1.140171 * np.sqrt(np.mean(residual**2)), 0)
        residual = y - matrix @ x + np.count_nonzero(x) / 250 * residual
    options = {"field": "real", "damping": 0, "normalize_pilots": False}
    net = SIAMP(pilots, SoftThresholdDenoiser(), scenario.activity, 15, **options)
    np.testing.assert_allclose(net(received).channels.flatten(), x, atol=1e-5)


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize(
    ("iteration", "detector"),
    [("amp", "energy"), ("amp", "calibrated"), ("vamp", "energy"), ("fista", "energy")],
)
def test_detectors_hold_their_rate(problem, device, antennas, iteration, detector):
    p = problem(batch=8, dtype=torch.float32, device=device, antennas=antennas, **EASY)
    denoiser, layers = (SoftThresholdDenoiser(), 50) if iteration == "fista" else (MMSEDenoiser(), 15)
    result = p.run(denoiser, layers, iteration=iteration, detector=detector, field="real", tied=True)
    assert result.channels.dtype == result.pseudo_data.dtype == torch.float32
    assert 0.006 < result.active[~p.active].float().mean() < 0.016
    assert result.active[p.active].float().mean() > 0.9


@pytest.mark.parametrize("side_information", ["previous", "filter", "smooth"])
def test_scores_are_true_log_odds(problem, side_information):
    p = problem(batch=16, dtype=torch.float32, antennas=1, **EASY | {"snr_db": -10})
    belief = p.run(layers=12, side_information=side_information, field="real").score.sigmoid()
    for low, high in ((0, 0.1), (0.1, 0.5), (0.5, 1)):
        chosen = (low < belief) & (belief <= high)
        assert float(p.active[chosen].float().mean()) == pytest.approx(float(belief[chosen].mean()), rel=0.15)


def test_the_benchmark_is_drawn_as_published():
    scenario = Scenario.load("real-250x500")
    pilots = scenario.make_pilots()
    draw = scenario.sample(pilots, 200)
    noise = draw.received - pilots @ draw.channels
    assert draw.noise_variance == pytest.approx(0.1 * 500 / 250 * 1e-4)
    assert float(draw.active.float().mean()) == pytest.approx(0.1, abs=0.004)
    for values in (pilots * 250**0.5, draw.channels[draw.active], noise / draw.noise_variance**0.5):
        assert stats.kstest(values.flatten()[:20000].numpy(), "norm").pvalue > 0.01


def test_real_inputs_are_not_taken_for_complex_in_silence(problem):
    p = problem(field="real")
    with pytest.warns(UserWarning, match='field="real"'):
        p.run(layers=1)
    with pytest.raises(ValueError, match='field is "real"'):
        problem().run(layers=1, field="real")
