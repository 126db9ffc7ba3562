import copy

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_siamp import (
    SIAMP,
    MarkovActivity,
    MixtureDenoiser,
    MMSEDenoiser,
    Scenario,
    SoftThresholdDenoiser,
    load_model,
    save_model,
)
from torch_siamp.evaluation.metrics import missed_detection
from torch_siamp.side_information import RecurrentPredictor

SCENARIO = Scenario(devices=60, pilot_length=20, blocks=4)
PILOTS = SCENARIO.make_pilots(seed=0)
DRAW = SCENARIO.sample(PILOTS, batch_size=2, seed=0)


def reports(blocks, seed):
    """Every device reports once in four blocks, at its own phase. A chain cannot know that."""
    phase = torch.randint(4, (60,), generator=torch.Generator().manual_seed(seed))
    return (torch.arange(blocks)[:, None] + phase) % 4 == 0


@torch.no_grad()
def cross_entropy(predictor, trace):
    predictor = copy.deepcopy(predictor).to(trace.device)  # A fit is made on the CPU.
    state, odds = predictor.start(trace.shape[1:]), []
    for block in trace:
        odds.append(predictor.prior(state).log_odds.float())
        state = predictor.observe(state, block)
    return float(binary_cross_entropy_with_logits(torch.stack(odds), trace.float()))


def network(side_information, activity=SCENARIO.activity, pilots=None, **options):
    pilots = PILOTS if pilots is None else pilots
    return SIAMP(pilots, MMSEDenoiser(), activity, 6, side_information=side_information, **options)


@pytest.fixture(scope="module")
def fitted():
    with torch.inference_mode():
        return RecurrentPredictor.fit(reports(36, 0).numpy(), hidden=8, steps=60)


def test_untrained_it_is_the_filter_exactly(device):
    received, gain = DRAW.received.to(device), DRAW.path_gain.to(device)
    chain = MarkovActivity(torch.linspace(0.05, 0.3, 60), 0.6)
    ours, plain = (
        network(name, chain, PILOTS.to(device))(received, gain) for name in ("recurrent", "filter")
    )
    assert torch.equal(ours.score, plain.score) and not ours.score.requires_grad


def test_a_fit_learns_a_period_and_the_receiver_gains(fitted):
    later = reports(16, 1)
    assert cross_entropy(fitted, later) < 0.5 * cross_entropy(RecurrentPredictor(fitted.activity), later)
    scenario = Scenario(devices=60, pilot_length=24, blocks=16, equal_gains=True, snr_db=-3.0)
    pilots = scenario.make_pilots(seed=0)
    draw = scenario.sample(pilots, batch_size=4, seed=0, active=later)
    ours, plain = (
        network(s, fitted.activity, pilots)(draw.received, draw.path_gain) for s in (fitted, "filter")
    )
    assert missed_detection(ours.score, draw.active) < 0.7 * missed_detection(plain.score, draw.active)


def test_a_fit_learns_what_only_the_load_shows():
    generator = torch.Generator().manual_seed(0)
    rate = torch.tensor([0.02, 0.1, 0.5]).repeat(32)[:, None]
    trace = torch.rand(96, 200, generator=generator) < rate
    predictor = RecurrentPredictor.fit(trace[:54], per_device=False, hidden=6, steps=40)
    best = float(binary_cross_entropy_with_logits(rate.logit().expand(96, 200), trace.float()))
    others = trace[54:, :150]
    assert (
        cross_entropy(predictor, others)
        < best + 0.04
        < cross_entropy(RecurrentPredictor(predictor.activity), others)
    )


def test_on_markov_activity_a_fit_stays_the_filter_and_says_so():
    trace, before, calls = (
        SCENARIO.activity.sample((30, 60), torch.Generator().manual_seed(0)),
        torch.get_rng_state(),
        [],
    )
    with pytest.warns(UserWarning, match="acts as the filter"):
        predictor = RecurrentPredictor.fit(
            trace, SCENARIO.activity, steps=15, progress=lambda: calls.append(1)
        )
    assert len(calls) == 15 and torch.equal(before, torch.get_rng_state())
    ours, plain = (network(s)(DRAW.received, DRAW.path_gain) for s in (predictor, "filter"))
    assert torch.equal(ours.score, plain.score)


def test_it_trains_through_the_network_and_through_time():
    torch.manual_seed(0)
    net = network("recurrent", trainable="side_information")
    optimizer, losses = torch.optim.Adam([p for p in net.parameters() if p.requires_grad], 0.01), []
    for _ in range(4):
        optimizer.zero_grad()
        loss = binary_cross_entropy_with_logits(net(DRAW.received, DRAW.path_gain).score, DRAW.active.float())
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0]
    assert all(p.grad.isfinite().all() and p.grad.any() for p in net.side_information.parameters())


def test_steps_and_a_saved_model_give_what_forward_gives(fitted, tmp_path):
    pilots, received = PILOTS.to(torch.complex128), DRAW.received.to(torch.complex128)
    net = SIAMP(pilots, MixtureDenoiser(), fitted.activity, 4, side_information=copy.deepcopy(fitted))
    save_model(net, tmp_path / "model.safetensors")
    loaded, whole, state = load_model(tmp_path / "model.safetensors", pilots), net(received), None
    for index in range(4):
        result, state = loaded.step(received[1, index], state)
        torch.testing.assert_close(result.score, whole.score[1, index])


def test_what_does_not_fit_is_refused(fitted):
    with pytest.raises(ValueError, match="another chain"):
        network(fitted)
    with pytest.raises(ValueError, match="knows 60 devices, but there are 50"):
        network(RecurrentPredictor(devices=60), pilots=PILOTS[:, :50])(DRAW.received, DRAW.path_gain[:, :50])
    with pytest.raises(ValueError, match="likelihood"):
        SIAMP(PILOTS, SoftThresholdDenoiser(), SCENARIO.activity, side_information="recurrent")
    with pytest.raises(ValueError, match="J ≥ 24"):
        RecurrentPredictor.fit(reports(10, 0))
    with pytest.raises(ValueError, match="trace's 50 devices"):
        RecurrentPredictor.fit(reports(30, 0)[:, :50], fitted.activity)
    with pytest.raises(ValueError, match="the state"):
        fitted.observe(fitted.start((60,)), torch.zeros(2, 60))
