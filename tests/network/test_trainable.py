import pytest
import torch
from torch.func import functional_call

from torch_siamp import SIAMP

VARIANTS = [{}, {"damping": 0.1}, {"tied": True}, {"pilots": "dft"}, {"side_information": "smooth"}]


def everything(p, denoiser, layers=3, **options):
    if options.get("side_information") and not denoiser.has_likelihood:
        options = {"side_information": "none"}
    names = p.net(denoiser, trainable=True).settings()["trainable"]
    extra = ["activity"] + ["matched_filter"] * torch.is_tensor(p.pilots)
    return p.net(denoiser, layers, trainable=names + extra, **options), p.net(denoiser, layers, **options)


@pytest.fixture(params=VARIANTS, ids=str)
def variant(request):
    options = dict(request.param)
    return {"pilots": options.pop("pilots", "gaussian")}, options


def test_starts_exactly_at_the_algorithm(problem, assert_same, denoiser, variant):
    p = problem(**variant[0])
    fresh, exact = everything(p, denoiser, **variant[1])
    assert not list(exact.parameters())
    assert_same(fresh(p.received, p.path_gain), exact(p.received, p.path_gain), 1e-12)


def test_gradients_match_finite_differences(problem, denoiser, variant):
    p = problem(batch=1, blocks=2, transmit_power_dbm=0, **variant[0])
    net, _ = everything(p, denoiser, **variant[1])
    generator = torch.Generator().manual_seed(0)

    def noise(like):
        return torch.randn(like.shape, generator=generator, dtype=like.dtype)

    def loss(values):
        out = functional_call(net, values, (p.received, p.path_gain))
        return (out.pseudo_data - p.channels).abs().square().sum().log()

    start = {name: (0.01 * noise(value)).requires_grad_() for name, value in net.named_parameters()}
    for name, gradient in zip(start, torch.autograd.grad(loss(start), list(start.values())), strict=True):
        step = 1e-7 * noise(gradient)
        with torch.no_grad():
            change = loss(start | {name: start[name] + step}) - loss(start | {name: start[name] - step})
        assert float(change) / 2 == pytest.approx(float((gradient * step).sum()), rel=1e-3, abs=1e-13), name
        assert gradient.abs().sum() > 0, name


@pytest.mark.parametrize("case", ["zero", "noiseless", "tiny", "zero gain"])
@pytest.mark.parametrize("antennas", [1, 2])
def test_gradients_are_finite_at_the_edges(problem, denoiser, case, antennas):
    p = problem(dtype=torch.complex64, antennas=antennas, blocks=2, batch=1)
    net, _ = everything(p, denoiser, 40 if case == "noiseless" else 4)
    received = {"zero": 0 * p.received, "noiseless": p.pilots @ p.channels, "tiny": 1e-12 * p.received}
    received = received.get(case, p.received).clone().requires_grad_()
    out = net(received, p.path_gain * (case != "zero gain"))
    (out.channels.abs().square().sum() + out.score.sigmoid().sum() + out.noise_variance.sum()).backward()
    assert all(value.grad.isfinite().all() for value in (received, *net.parameters()))


def test_tied_layers_share_parameters(problem, denoiser):
    p = problem()
    counts = [len(list(p.net(denoiser, 8, trainable=True, tied=tied).parameters())) for tied in (True, False)]
    assert counts == [6, 6 * 8 - 1]


def test_checkpointing_keeps_gradients_and_gradient_blocks_cuts_them(problem):
    p = problem(transmit_power_dbm=0)

    def reach(**attributes):
        net, received = p.net(trainable=True), p.received.clone().requires_grad_()
        vars(net).update(attributes)
        return torch.autograd.grad(net(received, p.path_gain).score[:, 2].tanh().sum(), received)[0]

    torch.testing.assert_close(reach(checkpointing=True), reach())
    assert [bool(reach(gradient_blocks=n)[:, j].any()) for n in (3, 1) for j in (0, 2)] == [
        True,
        True,
        False,
        True,
    ]


def test_the_callers_objects_are_left_alone(problem, denoiser):
    p, activity = problem(), problem().scenario.activity
    SIAMP(p.pilots, denoiser, activity, 2, trainable=["activity", *denoiser.learnable]).float()
    assert not [*denoiser.parameters(), *activity.parameters()] and activity.rate.dtype == torch.float64


def test_a_learnable_can_be_set_as_any_parameter_is(problem):
    layer = problem().net().layers[1]
    layer.step = torch.nn.Parameter(torch.zeros(()))
    layer.register_parameter("noise_scale", torch.nn.Parameter(torch.ones(())))
    assert dict(layer.named_parameters()) == {"step": layer.step, "noise_scale": layer.noise_scale}
