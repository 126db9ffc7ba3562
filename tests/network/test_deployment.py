"""Devices, dtypes, tracing. The CUDA cases run by themselves where there is a GPU."""

import copy
import subprocess
import sys

import pytest
import torch

from torch_siamp.network import batch, unfold
from torch_siamp.side_information import State

SINGLE = {"dtype": torch.complex64, "blocks": 2}
pytestmark = pytest.mark.filterwarnings("ignore:Torchinductor does not support", "ignore::DeprecationWarning")


@pytest.mark.parametrize(
    ("pilots", "options"),
    [
        ("gaussian", {"trainable": True, "damping": 0.1}),
        ("gaussian", {}),
        ("dft", {"tolerance": 0.05}),
        ("coupled", {}),
    ],
)
@pytest.mark.cpu_only
def test_runs_on_the_meta_device(problem, denoiser, pilots, options):
    """Meta tensors have no values, so any read on the host would raise."""
    p = problem(batch=9, pilots=pilots, **SINGLE)
    for kind in ("previous", *["filter", "smooth"] * denoiser.has_likelihood):
        net = p.net(denoiser, 2, side_information=kind, **options).to("meta")
        inputs = p.received.to("meta"), p.path_gain.to("meta")
        with NoStrayTensors():
            out = net(*inputs)
        assert out.channels.is_meta and out.channels.shape == p.channels.shape


class NoStrayTensors(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        value = function(*args, **(kwargs or {}))
        assert not isinstance(value, torch.Tensor) or value.is_meta, function
        return value


def test_early_stopping_and_rescue_give_the_same_result_without_reading_values(
    problem, assert_same, monkeypatch
):
    p = problem(batch=6, pilot_length=22, blocks=2)
    expected = p.run(layers=30, tolerance=0.05, rescue=1)
    for module in (unfold, batch):
        monkeypatch.setattr(module, "can_read", lambda tensor: False)
    assert_same(p.run(layers=30, tolerance=0.05, rescue=1), expected, 1e-6)


@pytest.mark.cpu_only
def test_a_layer_is_one_product_each_way(problem):
    p = problem(batch=3, **SINGLE)
    net = p.net(layers=7)
    with torch.profiler.profile() as profile:
        net(p.received[:, :1], p.path_gain)
    counts = {event.key: event.count for event in profile.key_averages()}
    assert counts["aten::mm"] + counts["aten::addmm"] == 2 * 7 + 1 and "aten::bmm" not in counts


@pytest.mark.real_device
def test_a_layer_compiles(problem, assert_same):
    """The one test that generates code, which is slow. On the CPU this size calls oneDNN from the graph."""
    p = problem(batch=1, blocks=2, devices=520, pilot_length=130, dtype=torch.complex64)
    with torch.no_grad():
        net = p.net(layers=1).compile_layers(fullgraph=True)
        assert_same(net(p.received, p.path_gain), p.run(layers=1), 1e-4)


@pytest.mark.parametrize(
    ("pilots", "options"),
    [("dft", {"side_information": "smooth"}), ("dft", {"trainable": True, "damping": 0.1}), ("coupled", {})],
)
@pytest.mark.real_device
def test_other_settings_trace_to_one_graph(problem, assert_same, pilots, options):
    p = problem(pilots=pilots, blocks=2 if "side_information" in options else 1)
    net = p.net(layers=2, **options)
    traced = torch.compile(net, fullgraph=True, backend="eager")
    assert_same(traced(p.received, p.path_gain), net(p.received, p.path_gain))


@pytest.mark.real_device
def test_step_traces_to_one_graph(problem, assert_same, denoiser):
    p = problem()
    net = p.net(denoiser, 2)
    _, state = net.step(p.received[:, 0], None, p.path_gain)
    arguments = p.received[:, 1], state, p.path_gain
    traced = torch.compile(net.step, fullgraph=True, backend="eager")
    for got, expected in zip(traced(*arguments), net.step(*arguments), strict=True):
        assert_same(got, expected)


@pytest.mark.cpu_only
def test_exported_program_loads_in_a_new_process(problem, tmp_path):
    p, other = problem(**SINGLE), problem(seed=1, **SINGLE)
    net = p.net(layers=2)
    torch.export.save(torch.export.export(net, (p.received, p.path_gain)), tmp_path / "net.pt2")
    inputs = p.scenario.sample(p.pilots, 2, seed=1).received, other.path_gain
    torch.save((inputs, net(*inputs).channels), tmp_path / "case.pt")
    script = (
        "import torch, torch_siamp\n"
        "inputs, expected = torch.load('case.pt')\n"
        "out = torch.export.load('net.pt2').module()(*inputs)\n"
        "print(float((out.channels - expected).norm() / expected.norm()))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) < 1e-5


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("pilots", ["gaussian", "dft"])
@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda net: net.double(), torch.complex128),
        (lambda net: net.to(torch.float64), torch.complex128),
        (lambda net: net.to(torch.complex128), torch.complex128),
        (lambda net: net.double().float(), torch.complex64),
        (copy.deepcopy, torch.complex64),
    ],
)
def test_conversions_keep_the_pilots_whole(problem, pilots, convert, dtype):
    p = problem(pilots=pilots, **SINGLE)
    before = p.net().pilots.matrix().cpu()
    net = convert(p.net(trainable=True))
    assert net.pilots.dtype == dtype
    torch.testing.assert_close(net.pilots.matrix().cpu().to(before.dtype), before)
    out, expected = net(p.received, p.path_gain).channels, p.run().channels
    assert out.dtype == dtype and (out - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("pilots", ["gaussian", "dft"])
def test_state_dict_carries_pilots_and_chain(problem, assert_same, pilots):
    p, blank = problem(pilots=pilots), problem(pilots=pilots, seed=5, persistence=0.2).net()
    blank.load_state_dict(p.net().state_dict())
    assert_same(blank(p.received, p.path_gain), p.run(), 0)


def test_sixteen_bits_are_refused_and_nothing_is_lost(problem, assert_same):
    p = problem(**SINGLE)
    net = p.net()
    for convert in (net.half, net.bfloat16, lambda: net.to(torch.float16), torch.nn.Sequential(net).half):
        with pytest.raises(ValueError, match="16 bits"):
            convert()
    assert_same(net(p.received, p.path_gain), p.run(), 0)


@pytest.mark.cpu_only
def test_shortcuts_leave_plain_tensors_and_forward_mode_derivatives(problem):
    p = problem(batch=1, blocks=1, devices=520, pilot_length=130, dtype=torch.complex64)
    net = p.net(layers=3)
    with torch.no_grad():
        out, state = net.step(p.received[:, 0], None, p.path_gain)
        assert not any(
            t.is_inference() for t in (*vars(out).values(), *vars(state).values()) if t is not None
        )
        # Scaling the signal and the gains together scales the channels.
        value, slope = torch.func.jvp(
            lambda c: net(c * p.received, c * c * p.path_gain).channels, (torch.ones(()),), (torch.ones(()),)
        )
    assert (slope - value).norm() < 1e-3 * value.norm()


def test_autocast_changes_nothing(problem, assert_same, denoiser, device):
    p = problem(device=device, **SINGLE)
    with torch.autocast(device):
        inside = p.run(denoiser, onsager="matrix")
    assert_same(inside, p.run(denoiser, onsager="matrix"), 0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.cpu_only
def test_step_replays_as_a_cuda_graph(problem, assert_same, denoiser):
    p = problem(device="cuda", dtype=torch.complex64)
    net = p.net(denoiser)
    block, side = p.received[:, 0].clone(), torch.cuda.Stream()
    with torch.no_grad():
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            _, eager_state = net.step(block, None, p.path_gain)
        torch.cuda.current_stream().wait_stream(side)
        state, graph = (
            State(eager_state.belief.clone(), eager_state.confidence.clone()),
            torch.cuda.CUDAGraph(),
        )
        with torch.cuda.graph(graph):
            out, following = net.step(block, state, p.path_gain)
        for j in (1, 2):
            block.copy_(p.received[:, j])
            graph.replay()
            expected, eager_state = net.step(block, eager_state, p.path_gain)
            assert_same(out, expected, 1e-4)
            state.belief.copy_(following.belief)
            state.confidence.copy_(following.confidence)
