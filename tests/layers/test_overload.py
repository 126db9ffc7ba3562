"""Many antennas and more active devices than symbols: more layers must not hurt."""

import pytest
import torch

from torch_siamp import MMSEDenoiser
from torch_siamp.denoisers import MixtureDenoiser
from torch_siamp.layers import overload

CROWD = {"devices": 400, "pilot_length": 23, "antennas": 48, "equal_gains": True, "snr_db": 0, "blocks": 2}


def missed(score, active):
    return float((score[active] <= score[~active].quantile(0.99)).float().mean())


@pytest.mark.parametrize(
    ("pilots", "denoiser", "most"),
    [
        ("zadoff_chu", MMSEDenoiser, 0.1),
        ("gaussian", MMSEDenoiser, 0.2),
        ("gaussian", MixtureDenoiser, 0.25),
    ],
)
def test_more_layers_do_not_hurt(problem, pilots, denoiser, most):
    p = problem(3, dtype=torch.complex64, pilots=pilots, **CROWD)
    with torch.no_grad():
        result = p.net(denoiser(), 60, side_information="filter")(p.received, p.path_gain, return_layers=True)
    early, *later = (missed(result.layers.score[depth], p.active) for depth in (19, 39, 59))
    assert max(later) <= min(early + 0.03, most)


def test_smoothed_blocks_do_not_talk_each_other_into_false_devices(problem):
    fields = {"pilot_length": 24, "antennas": 16, "blocks": 6, "persistence": 0.91}
    p = problem(seed=11, dtype=torch.complex64, **CROWD | fields)
    assert missed(p.run(layers=60, side_information="smooth").score, p.active) < 0.12


@pytest.mark.parametrize("options", [{"onsager": "matrix"}, {"damping": 0.05}])
def test_the_papers_iteration_is_left_as_it_is_but_flagged(problem, options):
    p = problem(4, dtype=torch.complex64, **CROWD | {"blocks": 1})
    result = p.run(layers=60, **options)
    assert missed(result.score, p.active) > 0.5
    assert not result.converged.any()


def test_blocks_that_are_not_overloaded_keep_every_bit(problem, monkeypatch):
    p = problem(antennas=16, pilot_length=16, devices=150, blocks=1)
    rates = torch.tensor([[0.1], [0.3]], dtype=torch.float64).expand(-1, 150)
    net = p.net()
    net.activity = type(net.activity)(rates, torch.full_like(rates, 0.55))
    corrected = net(p.received, p.path_gain).pseudo_data
    monkeypatch.setattr(overload, "_MANY_ANTENNAS", 1000)
    plain = net(p.received, p.path_gain).pseudo_data
    assert torch.equal(corrected[0], plain[0])
    assert not torch.allclose(corrected[1], plain[1], atol=0)
