import pytest
import torch

from torch_siamp import SIAMP, Denoiser, MMSEDenoiser, Prior, Scenario, SoftThresholdDenoiser
from torch_siamp.denoisers import MixtureDenoiser, NeuralDenoiser

SCENARIO = Scenario(devices=60, pilot_length=30, blocks=3)
PILOTS = SCENARIO.make_pilots(dtype=torch.complex128)
DRAW = SCENARIO.sample(PILOTS, 2)

bases = pytest.mark.parametrize("base", [MMSEDenoiser, SoftThresholdDenoiser])


def perturbed(base, scale=0.3):
    torch.manual_seed(0)
    denoiser = NeuralDenoiser(base(), hidden=4).double()
    torch.nn.init.normal_(denoiser.decode.weight, std=scale)
    return denoiser


def rows():
    return 2 * torch.randn(3, 40, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(1))


def prior(history=0.0):
    one = torch.ones(1, dtype=torch.float64)
    return Prior(-2 * one, 2, 30 * one, history * one)


@pytest.mark.parametrize(
    ("base", "side_information"),
    [(SoftThresholdDenoiser, "previous"), (MMSEDenoiser, "previous"), (MMSEDenoiser, "smooth")],
)
def test_starts_at_the_analytic_denoiser(base, side_information):
    neural, exact = (
        SIAMP(PILOTS, denoiser, SCENARIO.activity, 6, side_information=side_information, trainable=True)(
            DRAW.received, DRAW.path_gain
        )
        for denoiser in (NeuralDenoiser(base()), base())
    )
    assert (neural.channels - exact.channels).norm() < 1e-9 * exact.channels.norm()
    torch.testing.assert_close(neural.score, exact.score)


@bases
def test_slope_matches_finite_differences(base):
    denoiser, variance = perturbed(base), torch.ones(1, dtype=torch.float64)
    energy = torch.linspace(0.3, 30, 50, dtype=torch.float64)
    above, below = (denoiser.shrinkage(energy + step, variance, prior()) for step in (1e-6, -1e-6))
    slope = denoiser.shrinkage_and_slope(energy, variance, prior())[1]
    torch.testing.assert_close(slope, (above - below) / 2e-6, atol=1e-7, rtol=1e-5)


@bases
def test_reads_the_side_information(base):
    denoiser, variance = perturbed(base), torch.ones(3, 1, dtype=torch.float64)
    assert not torch.allclose(denoiser(rows(), variance, prior(0.9)), denoiser(rows(), variance, prior(-0.1)))


@bases
def test_results_scale_with_the_input(base):
    net = SIAMP(PILOTS, perturbed(base), SCENARIO.activity, 4)
    small, large = net(DRAW.received, DRAW.path_gain), net(1e6 * DRAW.received, 1e12 * DRAW.path_gain)
    torch.testing.assert_close(1e6 * small.channels, large.channels)


@bases
def test_gradients_are_finite_at_zero_and_with_huge_weights(base):
    denoiser = perturbed(base, scale=1e4).float()
    energy = torch.tensor([0.0, 1.0, 1e12])
    known = Prior(torch.zeros(1), 2, torch.tensor([0.0, 1e12, 1.0]))
    sum(part.sum() for part in denoiser.shrinkage_and_slope(energy, torch.ones(1), known)).backward()
    assert all(parameter.grad.isfinite().all() for parameter in denoiser.parameters())


@bases
def test_inference_mode_keeps_the_onsager_term(base):
    net = SIAMP(PILOTS, perturbed(base), SCENARIO.activity, 4)
    with torch.inference_mode():
        inferred = net(DRAW.received, DRAW.path_gain)
    torch.testing.assert_close(inferred.score, net(DRAW.received, DRAW.path_gain).score)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="base must be a RadialDenoiser"):
        NeuralDenoiser(Denoiser())
    with pytest.raises(ValueError, match="hidden"):
        NeuralDenoiser(MMSEDenoiser(), hidden=0)
    with pytest.raises(ValueError, match="path_gain"):
        NeuralDenoiser(MMSEDenoiser())(torch.ones(1, 1) + 0j, torch.ones(1), Prior(torch.zeros(1), 1))


def test_untrained_around_the_mixture_it_keeps_its_em_and_memory(problem, assert_same):
    p, base = problem(), MixtureDenoiser(hint_db=None)
    assert_same(p.run(NeuralDenoiser(base), 4), p.run(base, 4), 1e-6)
