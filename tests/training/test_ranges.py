import pytest
import torch
from scipy.stats import kstest
from torch_siamp.training import ScenarioData

SMALL = {"devices": 400, "pilot_length": 8, "blocks": 6}


@pytest.mark.parametrize(("name", "low", "high"), [("snr_db", -5, 25), ("transmit_power_dbm", 0, 23)])
def test_each_sequence_draws_its_own_power(name, low, high):
    data = ScenarioData(SMALL | {"devices": 10, "pilot_length": 64, name: [low, high]}, batch_size=150)
    draw = data.draw("train", 0)
    noise = (draw.received - data.pilots @ draw.channels).abs().square().mean((1, 2, 3))
    decibels = (low + high) / 2 - 10 * torch.log10(noise / data.scenario.noise_variance)
    assert kstest(decibels, "uniform", (low, high - low)).pvalue > 0.001
    torch.testing.assert_close(noise, draw.noise_variance, rtol=0.15, atol=0)


def test_each_sequence_draws_its_own_chain():
    ranges = {"activity_rate": [0.1, 0.4], "persistence": [0.1, 0.9]}
    data = ScenarioData(SMALL | ranges, batch_size=150)
    active = data.draw("train", 0).active.float()
    rate = active.mean((1, 2))
    persistence = (active[:, 1:] * active[:, :-1]).sum((1, 2)) / active[:, :-1].sum((1, 2))
    for found, (low, high) in zip((rate, persistence), ranges.values(), strict=True):
        assert kstest(found, "uniform", (low, high - low)).pvalue > 0.001
    assert abs(torch.corrcoef(torch.stack([rate, persistence]))[0, 1]) < 0.3
    assert (float(data.activity.rate), float(data.activity.persistence)) == pytest.approx((0.25, 0.5))
    assert torch.equal(data.draw("validation", 0).received, data.draw("validation", 0).received)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"antennas": [1, 4]}, "antennas cannot be a range"),
        ({"snr_db": [20, 0]}, r"must be \[low, high\]"),
        ({"snr_db": [0, 10, 20]}, r"must be \[low, high\]"),
        ({"activity_rate": [0.1, 0.8], "persistence": [0.1, 0.9]}, "at an end of its ranges"),
        ({"snr_db": [0, 10], "transmit_power_dbm": [0, 10]}, "with snr_db"),
    ],
)
def test_a_bad_range_is_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        ScenarioData(SMALL | fields)
