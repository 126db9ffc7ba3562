"""PyTorch's own tools on the network: hooks, torchinfo, torch.func, copies."""

import copy
import io

import pytest
import torch
import torchinfo
from torch.func import functional_call, grad, stack_module_state, vmap

from torch_siamp import MMSEDenoiser
from torch_siamp.denoisers import NeuralDenoiser


def test_hooks_see_the_callers_units_and_change_nothing(problem, assert_same, denoiser, device):
    p, seen = problem(blocks=1, dtype=torch.complex64, device=device), {}
    net = p.net(denoiser, damping=0)
    net.layers[-2].register_forward_hook(lambda _, given, out: seen.update(before=out))
    net.layers[-1].register_forward_hook(lambda _, given, out: seen.update(prior=given[1], after=out))
    net.denoiser.register_forward_hook(lambda _, given, out: seen.update(given=given, estimate=out))
    out = net(p.received, p.path_gain)
    assert_same(out, p.run(denoiser, damping=0), 0)
    assert torch.equal(seen["prior"].path_gain, p.path_gain)
    for got, expected in [
        (seen["after"].channels, out.channels[:, 0]),
        (seen["estimate"], out.channels[:, 0]),
        (seen["given"][0], seen["before"].pseudo_data),
        (denoiser(*seen["given"][:2], seen["prior"]), out.channels[:, 0]),
    ]:
        assert (got - expected).norm() < 1e-5 * expected.norm()


def test_what_a_hook_returns_is_used(problem):
    p = problem(blocks=1)
    plain = p.run(layers=1).channels
    net = p.net(layers=1)
    with net.denoiser.register_forward_hook(lambda _, given, out: out.mul_(2)):
        torch.testing.assert_close(net(p.received, p.path_gain).channels, 2 * plain, rtol=1e-9, atol=1e-20)
    with net.denoiser.register_forward_pre_hook(lambda _, given: (0 * given[0], *given[1:])):
        assert net(p.received, p.path_gain).channels.norm() < 1e-12 * plain.norm()


def test_hooks_leave_the_gradients(problem):
    p, gradients = problem(), []
    for hooked in (False, True):
        net = p.net(layers=3, trainable=True)
        for layer in net.layers if hooked else ():
            layer.denoiser.register_forward_hook(lambda *_: None)
        (net(p.received, p.path_gain).pseudo_data - p.channels).norm().log().backward()
        gradients.append([parameter.grad for parameter in net.parameters()])
    torch.testing.assert_close(*gradients)


def test_torchinfo(problem):
    p = problem(blocks=1)
    net = p.net(NeuralDenoiser(MMSEDenoiser()), 3, trainable=True)
    summary = torchinfo.summary(net, input_data=(p.received, p.path_gain), verbose=0)
    shapes = {row.class_name: row.output_size for row in summary.summary_list}
    assert shapes["SIAMP"] == [2, 1, 120, 2] and shapes["AMPLayer"] == shapes["NeuralDenoiser"] == [2, 120, 2]
    assert summary.trainable_params == sum(parameter.numel() for parameter in net.parameters())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("pilots", "options"),
    [("gaussian", {"tolerance": 0.1}), ("dft", {"side_information": "none"}), ("gaussian", {"damping": 0.1})],
)
def test_vmap_over_signals(problem, assert_same, denoiser, pilots, options):
    p = problem(batch=3, blocks=2, antennas=8, pilots=pilots)
    net = p.net(denoiser, **options)
    assert_same(vmap(net)(p.received, p.path_gain), net(p.received, p.path_gain))


@pytest.mark.filterwarnings("error")
def test_vmap_over_weights_and_per_sample_gradients(problem, denoiser):
    p = problem(blocks=2)
    torch.manual_seed(0)
    nets = [p.net(NeuralDenoiser(denoiser), 2, trainable=True) for _ in range(2)]
    for parameter in nets[1].parameters():
        parameter.data += 0.05

    def loss(values, received, gain, net=nets[0]):
        return functional_call(net, values, (received, gain)).pseudo_data.abs().sum().log()

    losses = vmap(loss, (0, None, None))(stack_module_state(nets)[0], p.received, p.path_gain)
    torch.testing.assert_close(losses, torch.stack([loss({}, p.received, p.path_gain, net) for net in nets]))
    values = dict(nets[1].named_parameters())
    each = vmap(grad(loss), (None, 0, 0))(values, p.received, p.path_gain)
    second = torch.autograd.grad(loss(values, p.received[1], p.path_gain[1]), list(values.values()))
    torch.testing.assert_close([value[1] for value in each.values()], list(second))


@pytest.mark.cpu_only
def test_networks_and_results_survive_copying_and_pickling(problem, assert_same):
    p = problem(devices=520, pilot_length=130, dtype=torch.complex64)
    net = p.net(side_information="filter", trainable=["activity"])
    with torch.no_grad():
        out = net(p.received, p.path_gain)
    torch.save((net, out), file := io.BytesIO())
    file.seek(0)
    for twin, result in (torch.load(file, weights_only=False), copy.deepcopy((net, out))):
        assert_same(result, out, 0)
        twin(p.received, p.path_gain).score.sum().backward()
        assert twin.activity.offsets.grad.any() and net.activity.offsets.grad is None
    assert dict(out.to("cpu")).keys() == {name for name, value in vars(out).items() if value is not None}
