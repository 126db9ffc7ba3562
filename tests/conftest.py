import importlib.util
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import settings

from torch_siamp import SIAMP, MMSEDenoiser, Scenario, SoftThresholdDenoiser
from torch_siamp._records import map_tensors

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores; so do the processes that they start
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--device", action="append", default=[], help="such as cuda, or standin; may be repeated"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "cpu_only: what it tests has no other device")
    config.addinivalue_line(
        "markers", "real_device: the stand-in cannot be compiled, or run a backward pass inside another"
    )
    if "standin" in config.getoption("device"):
        spec = importlib.util.spec_from_file_location("standin", Path(__file__).parent / "devices/standin.py")
        sys.modules["standin"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules["standin"])


def pytest_generate_tests(metafunc):
    """Every test runs on every device, unless it is marked."""
    devices = metafunc.config.getoption("device") or ["cpu", *["cuda"] * torch.cuda.is_available()]
    if metafunc.definition.get_closest_marker("cpu_only"):
        devices = ["cpu"]
    # `siamp-train`, which runs in the workspace, takes only what Lightning knows.
    if metafunc.definition.get_closest_marker("real_device") or "workspace" in metafunc.fixturenames:
        devices = [device for device in devices if device != "standin"]
    metafunc.parametrize("device", devices, indirect=True, scope="session")


@pytest.fixture(scope="session")
def data():
    return Path(__file__).parent / "data"


@pytest.fixture(params=[MMSEDenoiser, SoftThresholdDenoiser], ids=["mmse", "soft"])
def denoiser(request):
    return request.param()


@pytest.fixture(scope="session")
def device(request):
    """The CPU, and a GPU where there is one; or what --device names."""
    return request.param


class ReadsAnyDevice(torch.overrides.TorchFunctionMode):
    """Lets a test, but never the library, hand a tensor to NumPy and draw from a CPU generator."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.Tensor.numpy, torch.Tensor.__array__) and called_by_a_test():
            args = (args[0].cpu(), *args[1:])
        given = [*args, *kwargs.values()]
        creates = "generator" in kwargs and "device" not in kwargs and not any(map(torch.is_tensor, given))
        if creates and called_by_a_test():
            return function(*args, **kwargs, device="cpu").to(torch.get_default_device())
        return function(*args, **kwargs)


def called_by_a_test():
    frame = sys._getframe(2)
    while not Path(frame.f_code.co_filename).name.startswith("test_"):
        if frame.f_globals["__name__"].startswith("torch_siamp"):
            return False
        frame = frame.f_back
    return True


@pytest.fixture(autouse=True)
def default_device(request, device, monkeypatch):
    """What a test makes goes to its device too. tests/devices checks the library without that default."""
    if {"trainer", "workspace"} & set(request.fixturenames):  # Lightning moves what it trains.
        device = "cpu"
    for name in {"PILOTS", "DRAW"} & set(vars(request.module)) if device != "cpu" else ():
        moved = map_tensors(lambda tensor: tensor.to(device), getattr(request.module, name))
        monkeypatch.setattr(request.module, name, moved)
    with ExitStack() as stack:
        for mode in [] if device == "cpu" else [torch.device(device), ReadsAnyDevice()]:
            stack.enter_context(mode)
        yield


@pytest.fixture(scope="session")
def standin(request):
    """The stand-in device's module. Registering it changes the process, so it takes --device standin."""
    if "standin" not in request.config.getoption("device"):
        pytest.skip("runs in a process of its own")
    return sys.modules["standin"]


@pytest.fixture(scope="session")
def problem(device):
    """Makes a small seeded problem on each device, in double precision unless told otherwise."""

    def make(batch=2, seed=0, dtype=torch.complex128, device=device, **fields):
        scenario = Scenario(**{"devices": 120, "pilot_length": 48, "blocks": 3} | fields)
        pilots = scenario.make_pilots(seed, dtype=dtype, device=device)
        draw = scenario.sample(pilots, batch, seed)

        def net(denoiser=None, layers=8, **options):
            return SIAMP(pilots, denoiser or MMSEDenoiser(), scenario.activity, layers, **options)

        def run(denoiser=None, layers=8, **options):
            truth = draw.active if options.get("side_information") == "perfect" else None
            with torch.no_grad():
                return net(denoiser, layers, **options)(draw.received, draw.path_gain, true_active=truth)

        return SimpleNamespace(scenario=scenario, pilots=pilots, net=net, run=run, **vars(draw))

    return make


@pytest.fixture(scope="session")
def assert_same():
    """Asserts that two results agree in every field, each relative to its own largest value."""

    def check(got, expected, tolerance=1e-9):
        for name, wanted in vars(expected).items():
            if wanted is None:
                continue
            value = getattr(got, name)
            assert value.shape == wanted.shape, name
            if wanted.dtype == torch.bool:
                assert torch.equal(value, wanted), name
            else:
                assert (value - wanted).abs().max() <= tolerance * wanted.abs().max(), name

    return check
