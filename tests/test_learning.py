import pytest
import torch

from torch_siamp import SIAMP, MarkovActivity, MMSEDenoiser, learn_statistics
from torch_siamp.evaluation import missed_detection

SMALL = {"devices": 500, "pilot_length": 130, "dtype": torch.complex64}


@pytest.mark.parametrize("known_gain", [True, False])
@pytest.mark.parametrize(("rate", "persistence"), [(0.1, 0.55), (0.05, 0.9), (0.15, 0.02)])
def test_em_recovers_the_chain(problem, known_gain, rate, persistence):
    p = problem(batch=4, blocks=16, activity_rate=rate, persistence=persistence, **SMALL)
    learned = learn_statistics(p.pilots, p.received, p.path_gain if known_gain else None, num_layers=30)
    assert float(learned.activity.rate) == pytest.approx(rate, abs=0.01)
    assert float(learned.activity.persistence) == pytest.approx(persistence, abs=0.05)


def test_gains_are_learned_in_the_callers_units(problem):
    p = problem(batch=1, blocks=60, **SMALL)
    learned = learn_statistics(
        7 * p.pilots, p.received, activity=p.scenario.activity, rounds=3, num_layers=30
    )
    error = 10 * torch.log10(49 * learned.path_gain / p.path_gain)
    assert error.abs().median() < 1.5 and error.median().abs() < 0.5
    assert float(learned.activity.persistence) == 0.55


def test_per_device_rates_improve_detection(problem):
    p = problem(batch=1, blocks=80, devices=300, pilot_length=60, transmit_power_dbm=0, dtype=torch.complex64)
    rates = torch.where(torch.arange(300) % 5 == 0, 0.5, 0.01)
    trace = MarkovActivity(rates, rates).sample((80, 300), torch.Generator().manual_seed(0))
    draw, missed = p.scenario.sample(p.pilots, active=trace), []
    for per_device in (False, True):
        learned = learn_statistics(
            p.pilots, draw.received, draw.path_gain, per_device=per_device, num_layers=20
        )
        out = SIAMP(p.pilots, MMSEDenoiser(), learned.activity, 20)(draw.received, learned.path_gain)
        missed.append(missed_detection(out.score, draw.active))
    assert missed[1] < 0.8 * missed[0]


def test_one_block_silent_blocks_and_silence(problem):
    p = problem(batch=1, **SMALL)
    learned = learn_statistics(p.pilots, p.received[0, :1], rounds=2)
    assert float(learned.activity.rate) == pytest.approx(float(p.active[0, 0].float().mean()), abs=0.02)
    learned = learn_statistics(p.pilots, p.received * torch.tensor([0, 1, 0]).view(3, 1, 1), rounds=2)
    assert learned.path_gain.isfinite().all()
    with pytest.raises(ValueError, match="all zero"):
        learn_statistics(p.pilots, 0 * p.received)


def test_no_median_is_taken_along_an_axis(problem, monkeypatch):
    """Deterministic CUDA refuses it."""
    for owner in (torch, torch.Tensor):
        monkeypatch.setattr(owner, "median", None)
    p = problem()
    assert (learn_statistics(p.pilots, p.received, rounds=1, num_layers=3).path_gain > 0).all()
