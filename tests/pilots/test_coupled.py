import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_siamp import SIAMP, MarkovActivity, MMSEDenoiser, learn_statistics, load_model, save_model
from torch_siamp.denoisers import Denoiser
from torch_siamp.evaluation import missed_detection, state_evolution
from torch_siamp.pilots import coupled_pilots, gaussian_pilots, qpsk_pilots
from torch_siamp.pilots.coupling import find_coupling, is_coupled_in_some_order


def test_every_device_spends_the_same_energy():
    norms = coupled_pilots(50, 200, dtype=torch.complex128).norm(dim=0)
    torch.testing.assert_close(norms, torch.ones_like(norms))


@given(st.integers(4, 36), st.integers(4, 96), st.floats(0, 0.1), st.floats(0, 0.1))
def test_any_split_is_found(band, group, upper, lower):
    power = torch.ones(40, 100)
    power[:band, group:], power[band:, :group] = upper, lower
    power /= power.sum(0)
    coupling = find_coupling(power)
    assert (coupling.bands, coupling.groups) == ((band, 40 - band), (group, 100 - group))
    torch.testing.assert_close(coupling.profile(power), power)


@given(st.integers(1, 40), st.integers(1, 60), st.sampled_from([gaussian_pilots, qpsk_pilots]))
def test_even_pilots_are_not_taken_for_coupled(length, devices, family):
    power = family(length, devices).abs().square()
    assert find_coupling(power) is None and not is_coupled_in_some_order(power)


@pytest.mark.parametrize("layers", [1, 3, 6])
def test_each_groups_pseudo_data_has_the_noise_that_the_layer_assumes(problem, denoiser, layers):
    """It holds only if the weights and the Onsager term are right."""
    p = problem(pilots="coupled", devices=2000, pilot_length=500, blocks=2, min_distance=150)
    out = p.run(denoiser, layers, damping=0, iteration="coupled")
    assumed = out.pseudo_data.abs().square().sum(-1) / out.statistic
    ratio = (out.pseudo_data - p.channels).abs().square().mean(-1) / assumed
    for group in ratio.split(1300, -1):
        assert float(group.mean()) == pytest.approx(1, abs=0.1)


def test_they_miss_fewer_than_even_pilots_when_symbols_are_short(problem):
    def missed(pilots):
        p = problem(6, dtype=torch.complex64, pilots=pilots, devices=2000, pilot_length=226, blocks=4)
        return missed_detection(p.run(layers=100, side_information="smooth").score, p.active)

    assert missed("coupled") < 0.5 * missed("qpsk")


def test_a_denoiser_without_a_derivative_and_other_units_change_nothing(problem):
    class Plain(Denoiser):
        needs_path_gain = True

        def forward(self, pseudo_data, noise_variance, prior):
            return MMSEDenoiser()(pseudo_data, noise_variance, prior)

    p = problem(pilots="coupled")
    norms = torch.linspace(3, 9, 120, dtype=torch.float64)
    net = SIAMP(p.pilots * norms, Plain(), p.scenario.activity, 8, side_information="none")
    channels = net(1e6 * p.received, 1e12 * p.path_gain / norms**2).channels * norms[:, None] / 1e6
    expected = p.run(side_information="none").channels
    assert (channels - expected).norm() < 1e-9 * expected.norm()


def test_training_starts_at_the_algorithm_and_models_reload(problem, assert_same, denoiser, tmp_path):
    p = problem(pilots="coupled")
    net = p.net(denoiser, trainable=True)
    assert_same(net(p.received, p.path_gain), p.run(denoiser))
    received = p.received.clone()
    received[0, 1] = 0
    (net(received, p.path_gain).pseudo_data - p.channels).abs().square().sum().log().backward()
    assert all(parameter.grad.isfinite().all() for parameter in net.parameters())
    torch.optim.Adam(net.parameters(), 0.05).step()
    save_model(net, tmp_path / "model.safetensors")
    loaded = load_model(tmp_path / "model.safetensors", p.pilots)
    assert_same(loaded(p.received, p.path_gain), net(p.received, p.path_gain))


def test_statistics_are_learned(problem):
    p = problem(dtype=torch.complex64, pilots="coupled", devices=400, pilot_length=120, blocks=20)
    learned = learn_statistics(p.pilots, p.received, rounds=3, num_layers=40)
    assert float(learned.activity.rate) == pytest.approx(0.1, abs=0.015)
    assert float(learned.activity.persistence) == pytest.approx(0.55, abs=0.05)


def test_refusals_and_warnings(problem):
    with pytest.raises(ValueError, match="at least 20"):
        coupled_pilots(10, 100)
    with pytest.raises(ValueError, match="needs pilots like those of coupled_pilots"):
        problem().net(iteration="coupled")
    p = problem(pilots="coupled")
    with pytest.raises(ValueError, match="scalar correction only"):
        p.net(iteration="coupled", onsager="matrix")
    with pytest.raises(ValueError, match="even power"):
        state_evolution(p.scenario, MMSEDenoiser())
    with pytest.warns(UserWarning, match="non-zero mean"):
        SIAMP(p.pilots + 0.5 * p.pilots.abs(), MMSEDenoiser(), MarkovActivity())
    shuffled = coupled_pilots(100, 800)[:, torch.randperm(800, generator=torch.Generator().manual_seed(0))]
    with pytest.warns(UserWarning, match="reordered"):
        SIAMP(shuffled, MMSEDenoiser(), MarkovActivity())
