import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_siamp import MarkovActivity


@pytest.mark.parametrize(("rate", "persistence"), [(0.1, 0.55), (0.3, 0.05), (0.8, 0.75)])
def test_samples_follow_the_chain_and_fit_recovers_it(rate, persistence):
    trace = MarkovActivity(rate, persistence).sample((2, 50, 4000), torch.Generator().manual_seed(0))
    assert trace.float().mean((0, 2)).tolist() == pytest.approx([rate] * 50, abs=0.02)
    assert trace[:, 1:][trace[:, :-1]].float().mean() == pytest.approx(persistence, abs=0.01)
    fitted = MarkovActivity.fit(trace)
    assert [float(fitted.rate), float(fitted.persistence)] == pytest.approx([rate, persistence], abs=0.01)


def test_per_device_fit_separates_devices_only_if_they_differ():
    generator, rates = torch.Generator().manual_seed(0), torch.linspace(0.02, 0.6, 200)
    varied = MarkovActivity.fit(MarkovActivity(rates, 0.7).sample((1500, 200), generator), per_device=True)
    alike = MarkovActivity.fit(MarkovActivity(0.1, 0.7).sample((30, 2000), generator), per_device=True)
    assert (varied.rate - rates.cpu()).abs().mean() < 0.02
    assert alike.rate.std() < 0.01


@pytest.mark.parametrize("value", [0, 1])
def test_a_constant_trace_gives_a_usable_chain(value):
    assert abs(MarkovActivity.fit(torch.full((20, 30), value), per_device=True).rate - value).max() < 0.01


@given(st.floats(-50, 50), st.floats(-50, 50))
def test_learned_chains_are_valid_and_stationary(first, second):
    activity = MarkovActivity()
    activity.make_trainable(torch.float64)
    with torch.no_grad():
        activity.offsets += torch.tensor([first, second])
        rate, persistence, activation = map(float, activity.probabilities())
    assert 0 < min(rate, persistence, activation) <= max(rate, persistence, activation) < 1
    assert persistence * rate + activation * (1 - rate) == pytest.approx(rate)


@pytest.mark.parametrize(
    ("rate", "persistence", "message"),
    [
        (0, 0.5, "rate"),
        (1.5, 0.5, "rate"),
        (float("nan"), 0.5, "rate"),
        (0.1, 1.1, "persistence"),
        (0.8, 0.5, "raise persistence to at least 0.75"),
        ([0.1, 0.2], [0.5] * 3, "same shape"),
    ],
)
def test_impossible_chains(rate, persistence, message):
    with pytest.raises(ValueError, match=message):
        MarkovActivity(rate, persistence)


def test_bad_traces():
    with pytest.raises(ValueError, match="only 0 and 1"):
        MarkovActivity.fit([[0, 2], [1, 0]])
    with pytest.raises(ValueError, match="J ≥ 2"):
        MarkovActivity.fit([[0, 1]])
