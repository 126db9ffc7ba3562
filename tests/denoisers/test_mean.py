"""The MMSE denoiser where the prior has a channel mean, against Bayes' rule written out."""

from dataclasses import replace

import pytest
import torch
from torch.distributions import Normal

from torch_siamp import Denoiser, MMSEDenoiser, Prior
from torch_siamp.planes import from_planes, to_planes


def case(dtype, trusted):
    generator = torch.Generator().manual_seed(0)
    mean, noise = torch.randn(2, 3, 40, 2, generator=generator, dtype=dtype)
    odds, gain, variance, trust = torch.randn(4, 3, 40, generator=generator, dtype=torch.float64)
    field = "complex" if dtype.is_complex else "real"
    prior = Prior(odds, 2, gain.exp(), mean=mean, variance=variance.exp() / 4, field=field)
    return mean + noise, gain.new_full((3, 1), 0.4), replace(prior, trust=2 * trust if trusted else None)


def density(values, variance):
    parts = torch.view_as_real(values).flatten(-2) if values.is_complex() else values
    return (
        Normal(0, (variance * values.shape[-1] / parts.shape[-1]).sqrt()[..., None])
        .log_prob(parts)
        .sum(-1)
        .exp()
    )


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize("dtype", [torch.complex128, torch.float64])
def test_it_is_bayes_rule_and_its_derivative(dtype, trusted):
    u, noise, prior = case(dtype, trusted)
    trust = prior.trust.sigmoid() if trusted else 1.0
    silent = density(u, noise)
    near = trust * density(u - prior.mean, prior.variance + noise)
    fresh = (1 - trust) * density(u, prior.path_gain + noise)
    total = near + fresh + silent * (-prior.log_odds).exp()
    moved = prior.mean + (prior.variance / (prior.variance + noise))[..., None] * (u - prior.mean)
    expected = (near / total)[..., None] * moved
    expected += (fresh / total * prior.path_gain / (prior.path_gain + noise))[..., None] * u

    denoiser = MMSEDenoiser()
    torch.testing.assert_close(denoiser(u, noise, prior), expected)
    torch.testing.assert_close(denoiser.evidence(u, noise, prior), ((near + fresh) / silent).log())
    closed = denoiser.linearize(to_planes(u), noise, prior, True)
    by_autograd = Denoiser.linearize(denoiser, to_planes(u), noise, prior, True)
    torch.testing.assert_close(from_planes(closed.estimate), expected)
    torch.testing.assert_close(closed.slopes, by_autograd.slopes)
    torch.testing.assert_close(closed.jacobian, by_autograd.jacobian)


def test_infinite_trust_is_certainty_and_none_is_no_mean():
    u, noise, prior = case(torch.complex128, False)
    denoiser, infinite = MMSEDenoiser(), torch.tensor(torch.inf, dtype=torch.float64)
    for trust, same in ((infinite, prior), (-infinite, replace(prior, mean=None, variance=None))):
        for method in (denoiser, denoiser.evidence):
            torch.testing.assert_close(method(u, noise, replace(prior, trust=trust)), method(u, noise, same))


def test_a_complex_mean_for_a_real_signal_is_refused():
    u, noise, prior = case(torch.complex128, False)
    with pytest.raises(ValueError, match="mean is complex"):
        MMSEDenoiser()(u.real, noise, prior)
