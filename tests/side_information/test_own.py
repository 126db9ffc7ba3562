"""Users' side information and detectors."""

import copy
from dataclasses import dataclass

import pytest
import torch
from torch import nn

from torch_siamp import Detector, MarkovActivity, Prior, SideInformation, SoftThresholdDenoiser
from torch_siamp.activity import Chain
from torch_siamp.denoisers import minimax_threshold
from torch_siamp.detection import EnergyDetector, PosteriorDetector
from torch_siamp.result import map_blocks
from torch_siamp.side_information import MarkovFilter, PreviousBlock

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


class Filter(SideInformation):
    def start(self, shape):
        return torch.full(shape, 0.1, dtype=torch.float64)

    def prior(self, state):
        return torch.logit(0.05 + 0.5 * state)

    def update(self, state, result):
        return torch.sigmoid(result.score)


class Smoother(Filter):
    def smooth(self, state, reading):
        return Chain.of(MarkovActivity().to(state.device), state.dtype).smooth(reading.evidence(), state)[0]


class Recurrent(SideInformation):
    def __init__(self, width=3):
        super().__init__()
        torch.manual_seed(0)
        self.cell, self.out = nn.GRUCell(1, width), nn.Linear(width, 1)

    def start(self, shape):
        return {"hidden": torch.zeros(*shape, self.out.in_features), "count": [torch.zeros((), dtype=int)]}

    def prior(self, state):
        return self.out(state["hidden"]).squeeze(-1) - 2

    def update(self, state, result):
        seen = torch.log1p(result.statistic).reshape(-1, 1)
        hidden = self.cell(seen, state["hidden"].flatten(0, -2)).view_as(state["hidden"])
        return {"hidden": hidden, "count": [state["count"][0] + 1]}


class Step(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, block, state, gain):
        return self.net.step(block, state, gain)


@pytest.mark.parametrize(("own", "name"), [(Filter, "filter"), (Smoother, "smooth")])
def test_written_plainly_it_is_the_built_in(problem, assert_same, own, name):
    p = problem(blocks=7, transmit_power_dbm=-5)
    assert_same(p.run(side_information=own(), window=4), p.run(side_information=name, window=4))


@pytest.mark.real_device
def test_every_way_of_running_agrees(problem, assert_same, denoiser, device):
    p = problem(device=device, blocks=2)
    net = p.net(denoiser, 2, side_information=Recurrent()).requires_grad_(False)
    whole = net(p.received, p.path_gain)
    assert_same(map_blocks(torch.cat, list(net.stream(p.received.split(1, 1), p.path_gain))), whole)
    _, state = net.step(p.received[:, 0], None, p.path_gain)
    assert int(state["count"][0]) == 1
    arguments = p.received[:, 1], state, p.path_gain
    second = map_blocks(lambda tensors, axis: tensors[0].select(axis, 1), [whole])
    assert_same(net.step(*arguments)[0], second)
    assert_same(torch.export.export(Step(net), arguments).module()(*arguments)[0], second)
    if denoiser.has_likelihood:
        assert_same(torch.compile(net, fullgraph=True, backend="eager")(p.received, p.path_gain), whole)


def test_it_trains_through_time(problem, denoiser):
    p, own = problem(batch=1, transmit_power_dbm=-5), Recurrent()
    net = p.net(denoiser, 3, side_information=own)
    assert net.side_information is own

    def loss():
        return (net(p.received, p.path_gain).channels - p.channels)[:, -1].norm().log()

    (gradient,) = torch.autograd.grad(loss(), own.cell.weight_hh)  # It acts only from the second update on.
    with torch.no_grad():
        own.cell.weight_hh += 1e-5 * gradient.sign()
        above = loss()
        own.cell.weight_hh -= 2e-5 * gradient.sign()
        assert float(above - loss()) / 2e-5 == pytest.approx(float(gradient.abs().sum()), rel=1e-3)
    assert gradient.any()


def test_the_value_of_a_belief_steers_the_soft_threshold(problem):
    beliefs, seen = torch.linspace(0.01, 0.9, 120, dtype=torch.float64), []

    class Graded(Filter):
        def prior(self, state):
            return Prior(beliefs.logit())

    p = problem(blocks=1)
    net = p.net(SoftThresholdDenoiser(), 1, side_information=Graded())
    net.denoiser.register_forward_hook(lambda _, given, estimate: seen.append((*given, estimate)))
    net(p.received)
    pseudo_data, noise, _, estimate = seen[0]
    expected = (pseudo_data.norm(dim=-1) - minimax_threshold(beliefs, 2) * noise.sqrt()).relu()
    torch.testing.assert_close(estimate.norm(dim=-1), expected, rtol=1e-9, atol=1e-18)


def test_a_dataclass_state_is_placed_and_cut(problem):
    @dataclass(frozen=True)
    class Held:
        belief: torch.Tensor

    class Boxed(Filter):
        def start(self, shape):
            return Held(torch.full(shape, 0.1))

        def prior(self, state):
            assert state.belief.dtype == torch.float64
            return super().prior(state.belief)

        def update(self, state, result):
            return Held(torch.sigmoid(result.score))

    p = problem(transmit_power_dbm=-5)
    net, received = p.net(side_information=Boxed()), p.received.clone().requires_grad_()
    net.gradient_blocks = 2
    (gradient,) = torch.autograd.grad(net(received, p.path_gain).score[:, 1:].tanh().sum(), received)
    assert gradient[:, 0].any()
    (gradient,) = torch.autograd.grad(net(received, p.path_gain).score[:, 2].tanh().sum(), received)
    assert not gradient[:, :2].any()


def test_built_ins_follow_their_networks_chain(problem, assert_same):
    p, other, shared = problem(), problem(persistence=0.9), MarkovFilter()
    first, second = p.net(side_information=shared), other.net(side_information=shared)
    assert_same(first(p.received, p.path_gain), p.run(side_information="filter"), 0)
    clone = copy.deepcopy(first)
    clone.activity = other.scenario.activity
    assert_same(clone(p.received, p.path_gain), second(p.received, p.path_gain), 0)
    first.side_information = "smooth"
    assert first.side_information == first.settings()["side_information"] == "smooth"
    assert_same(first(p.received, p.path_gain), p.run(side_information="smooth"), 0)


def test_built_ins_run_alone(problem):
    p = problem()
    net, alone = p.net(side_information="filter"), MarkovFilter(p.scenario.activity)
    result, state = net.step(p.received[:, 0], None, p.path_gain)
    assert torch.equal(alone.update(alone.start((2, 120)), result).belief, state.belief)
    assert torch.equal(EnergyDetector()(result), result.active)
    assert torch.equal(PosteriorDetector(threshold=1.0)(result), result.score > 1)
    with pytest.raises(ValueError, match="needs its activity"):
        MarkovFilter().start((3,))
    with pytest.raises(ValueError, match="needs a BlockResult"):
        PreviousBlock(p.scenario.activity).update(state, result)


class Strongest(Detector):
    def forward(self, result):
        return result.score >= result.score.topk(5).values[..., -1:]


def test_a_users_detector_decides_and_feeds_the_next_block(problem):
    p, seen = problem(), []
    net = p.net(SoftThresholdDenoiser(), detector=Strongest())
    net.layers[0].register_forward_pre_hook(lambda _, given: seen.append(given[1].history))
    out = net(p.received)
    assert (out.active.sum(-1) == 5).all() and torch.equal(seen[1] > 0, out.active[:, 0])


def faulty(base, **methods):
    return type("Faulty", (base,), methods)()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"side_information": Filter}, "a SideInformation instance"),
        (
            {"side_information": faulty(Filter, prior=lambda _, state: state[..., 1:])},
            r"Faulty gave.*\(2, 119\)",
        ),
        ({"side_information": faulty(Filter, prior=lambda _, state: state.log() / 0)}, "not finite"),
        ({"side_information": faulty(Filter, prior=lambda _, state: 0.1)}, "log-odds or a Prior"),
        ({"side_information": MarkovFilter(MarkovActivity(0.3))}, "another activity"),
        ({"detector": faulty(Detector, forward=lambda _, result: result.score)}, "boolean tensor"),
        ({"detector": Strongest(), "false_alarm": 0.1}, "give them to your own detector"),
    ],
)
def test_faults_are_named(problem, options, message):
    with pytest.raises(ValueError, match=message):
        problem().run(**options)
