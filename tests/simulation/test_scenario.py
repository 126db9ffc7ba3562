import math

import pytest
import torch

from torch_siamp import Scenario


def test_draws_are_seeded_without_global_state(problem, device):
    state = torch.get_rng_state()
    first, again, other = (problem(seed=seed, device=device) for seed in (1, 1, 1 + 2**32))
    assert torch.equal(first.received, again.received) and not torch.equal(first.active, other.active)
    assert torch.equal(torch.get_rng_state(), state)
    assert first.received.device.type == device


def test_link_budget(problem):
    p = problem(batch=40, pilot_length=50)
    assert p.noise_variance == pytest.approx(10 ** ((-169 + 70 - 23) / 10) / 50, rel=1e-12, abs=0)
    noise = p.received - p.pilots @ p.channels
    assert float(noise.abs().square().mean()) / p.noise_variance == pytest.approx(1, abs=0.03)
    assert float(Scenario().path_gain(torch.tensor(100.0)).log10()) == pytest.approx(-9.14)
    assert torch.equal(p.channels.abs().sum(-1) > 0, p.active)


@pytest.mark.parametrize(
    ("cell", "area", "farthest"), [("square", 500**2, 250 * 2**0.5), ("disc", math.pi * 500**2, 500)]
)
def test_devices_are_uniform_outside_the_minimum_distance(problem, cell, area, farthest):
    gain = problem(batch=400, blocks=1, cell=cell, min_distance=100).path_gain
    distance = 1000 * 10 ** ((-10 * gain.log10() - 128.1) / 36.7)
    assert 100 <= distance.min() < 101 and 0.98 * farthest < distance.max() <= farthest
    share = math.pi * (200**2 - 100**2) / (area - math.pi * 100**2)
    assert float((distance < 200).double().mean()) == pytest.approx(share, abs=0.01)


def fading(problem, **fields):
    p = problem(batch=100, activity_rate=0.9, persistence=0.9, **fields)
    return (p.channels / p.path_gain.sqrt()[:, None, :, None])[p.active]


@pytest.mark.parametrize("factor", [0, 4])
def test_fading_moments(problem, factor):
    power = fading(problem, rician_factor=factor).abs().square()
    assert float(power.mean()) == pytest.approx(1, abs=0.02)
    assert float(power.square().mean()) == pytest.approx(2 - (factor / (factor + 1)) ** 2, abs=0.06)


def test_correlation_and_shadowing(problem):
    h = fading(problem, antennas=3, antenna_correlation=0.8)
    assert (h[:, :1].conj() * h).mean(0).real.tolist() == pytest.approx([1, 0.8, 0.64], abs=0.02)
    ratio = fading(problem, shadowing_db=6) / fading(problem)
    assert float((20 * ratio.abs().log10()).std()) == pytest.approx(6, abs=0.15)


def test_a_users_trace(problem):
    p = problem()
    trace = torch.eye(3, 120, dtype=torch.int64).numpy()
    assert (
        p.scenario.sample(p.pilots, 2, active=trace).channels.abs().sum(-1).nonzero()[:, 2].tolist()
        == [0, 1, 2] * 2
    )
    with pytest.raises(ValueError, match="blocks and devices"):
        p.scenario.sample(p.pilots, active=trace.T)


def test_presets_and_files(tmp_path):
    sizes = {"soft-m1": (1, 500), "soft-m2": (2, 450), "mmse-m1": (1, 300), "mmse-m2": (2, 250)}
    for name, (antennas, length) in sizes.items():
        assert Scenario.load(f"paper-{name}") == Scenario(antennas=antennas, pilot_length=length)
    (tmp_path / "s.yaml").write_text("preset: paper-soft-m1\nactivity_rate: 5e-2\n")
    assert Scenario.load(tmp_path / "s.yaml", blocks=2) == Scenario(2000, 500, 1, 2, 0.05)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("paper-mse-m2", "did you mean 'paper-mmse-m2'"),
        ({"antenas": 2}, "did you mean 'antennas'"),
        ({"min_distance": 300}, "min_distance"),
        ({"devices": 0}, "devices"),
        ({"cell": "hexagon"}, "cell"),
        ({"activity_rate": 0.9, "persistence": 0.1}, "persistence"),
    ],
)
def test_bad_scenarios(source, message):
    with pytest.raises(ValueError, match=message):
        Scenario.load(source)
