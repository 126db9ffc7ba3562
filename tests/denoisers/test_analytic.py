import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from torch_siamp import MarkovActivity, MMSEDenoiser, Prior, SoftThresholdDenoiser
from torch_siamp.activity import Chain, log_odds
from torch_siamp.denoisers import minimax_threshold, worst_case_mse
from torch_siamp.planes import to_planes
from torch_siamp.side_information import State

TABLE = {
    1: (1.0619501457, 0.4085376263, 1.2597749246),
    2: (1.4123731505, 0.6011883012, 1.6284513342),
    8: (2.6174477957, 1.2530809726, 2.8878086517),
    64: (7.1960799325, 3.5929756834, 7.6572594478),
}


def double(*values):
    return torch.tensor(values, dtype=torch.float64)


def gaussian(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed))


@given(
    st.integers(0, 999), st.integers(1, 4), st.floats(0.02, 0.45), st.floats(0.02, 0.98), st.floats(0.1, 30)
)
def test_theorem_3_is_the_posterior_over_the_four_cases(seed, antennas, rate, persistence, gain):
    now, before = 1.5 * gaussian(2, 20, antennas, seed=seed)
    variance, old_variance, wake = 0.7, 1.3, rate * (1 - persistence) / (1 - rate)

    def density(u, variance):
        return (torch.exp(-u.abs().square() / variance) / (np.pi * variance)).prod(-1)

    weights = {}
    for was, on in itertools.product((0, 1), repeat=2):
        chance = persistence if was else wake
        prior = (rate if was else 1 - rate) * (chance if on else 1 - chance)
        weights[was, on] = (
            prior * density(before, old_variance + was * gain) * density(now, variance + on * gain)
        )
    expected = ((weights[0, 1] + weights[1, 1]) / sum(weights.values()) * gain / (gain + variance))[
        :, None
    ] * now

    chain, denoiser = Chain.of(MarkovActivity(rate, persistence), torch.float64), MMSEDenoiser()
    blank = Prior(log_odds(chain.rate), antennas, double(gain))
    belief = torch.sigmoid(blank.log_odds + denoiser.evidence(before, double(old_variance), blank))
    prior = Prior(State(belief, chain.rate).prior(chain).log_odds, antennas, double(gain))
    torch.testing.assert_close(denoiser(now, double(variance), prior), expected, rtol=1e-10, atol=1e-14)


@pytest.mark.parametrize("antennas", TABLE)
def test_theorem_2_matches_the_table(antennas):
    assert minimax_threshold([0.1, 0.55, 0.05], antennas).tolist() == pytest.approx(
        TABLE[antennas], abs=1e-10
    )


@pytest.mark.parametrize("antennas", [1, 64, 4096])
def test_newton_converges_at_the_extremes(antennas):
    from scipy.special import gammaincc, gammaln

    p = np.array([1e-6, 1e-3, 0.5, 1 - 1e-6])
    theta = minimax_threshold(p, antennas).numpy()
    mean = np.exp(gammaln(antennas + 0.5) - gammaln(antennas))
    xi = theta * gammaincc(antennas, theta**2) - mean * gammaincc(antennas + 0.5, theta**2)
    np.testing.assert_allclose(-(1 - p) * xi, p * theta, rtol=1e-5)


def test_threshold_gradient():
    assert torch.autograd.gradcheck(
        lambda p: minimax_threshold(p, 1), double(0.01, 0.3, 0.9).requires_grad_()
    )


@pytest.mark.parametrize("antennas", [1, 3])
def test_theorem_1_matches_monte_carlo_and_theorem_2_minimises_it(antennas):
    activity, count, false_alarm = MarkovActivity(0.2, 0.6), 400_000, 0.1
    generator = torch.Generator().manual_seed(1)
    was, on = activity.sample((2, count), generator).to(activity.rate.device)
    detected = was | (torch.rand(count, generator=generator) < false_alarm)
    channels = 1e6 * gaussian(count, antennas, seed=2) * on[:, None]
    prior = Prior(double(0), antennas, threshold=torch.where(detected, *double(0.7, 1.4)))
    estimate = SoftThresholdDenoiser()(channels + gaussian(count, antennas, seed=3), double(1), prior)
    simulated = float((estimate - channels).abs().square().sum(-1).mean())
    assert float(worst_case_mse(0.7, 1.4, activity, antennas, false_alarm)) == pytest.approx(
        simulated, rel=0.01
    )

    chain = Chain.of(activity, torch.float64)
    state = State.after_decisions(chain, torch.tensor([True, False]), double(false_alarm))
    first, second = state.threshold(chain, antennas).tolist()
    for found, pair in ((first, lambda t: (t, 1.0)), (second, lambda t: (1.0, t))):
        best = minimize_scalar(
            lambda t, pair=pair: float(worst_case_mse(*pair(t), activity, antennas, false_alarm)),
            bounds=(0, 5),
        )
        assert found == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize("antennas", [1, 2, 5])
def test_onsager_terms_match_autograd(denoiser, antennas):
    u, variance = 1.5 * gaussian(1, 40, antennas), double(0.8)
    prior = Prior(torch.linspace(-4, 1, 40).double(), antennas, torch.linspace(0.5, 9, 40).double())

    def real_map(pairs):
        return torch.view_as_real(denoiser(torch.view_as_complex(pairs), variance, prior))

    full = (
        torch.einsum("nbpnaq->bapq", torch.autograd.functional.jacobian(real_map, torch.view_as_real(u[0])))
        / 40
    )
    wirtinger = torch.complex(full[..., 0, 0] + full[..., 1, 1], full[..., 1, 0] - full[..., 0, 1]).T / 2
    _, slopes, jacobian, _ = denoiser.linearize(to_planes(u), variance, prior, True)
    torch.testing.assert_close(jacobian[0], wirtinger)
    torch.testing.assert_close(slopes.mean(), wirtinger.trace().real / antennas)
    torch.testing.assert_close(denoiser.jacobian(u, variance, prior)[0], wirtinger)


def test_learned_thresholds_follow_the_last_decision():
    denoiser = SoftThresholdDenoiser()
    denoiser.thresholds = torch.nn.Parameter(double(2, 3, 5).log())
    prior = Prior(double(0), 1, history=double(0.8, -0.1, 0), threshold=double(1))
    assert denoiser.threshold(prior).tolist() == pytest.approx([2, 3, 5])
