"""Models with a user's own parts or learned pilots, from Python and from the commands."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch

from torch_siamp import SIAMP, MMSEDenoiser, Scenario, SoftThresholdDenoiser, load_model, save_model
from torch_siamp.cli import main
from torch_siamp.denoisers import NeuralDenoiser
from torch_siamp.evaluation import Results
from torch_siamp.io.models import network_from_spec, network_spec

SCENARIO = Scenario(devices=40, pilot_length=20, blocks=2)
PILOTS = SCENARIO.make_pilots()
DRAW = SCENARIO.sample(PILOTS)
ROLES = {"denoiser": "Shrink", "iteration": "Slow", "side_information": "Habits", "detector": "Level"}
SOURCE = """
import torch
from torch import nn
from torch_siamp import AMPLayer, Detector, RadialDenoiser, SideInformation

class Shrink(RadialDenoiser):
    def __init__(self, size=1):
        super().__init__()
        self.level = nn.Parameter(torch.full((size,), 2.0))
    def shrinkage(self, energy, noise_variance, prior):
        cut = (self.level.mean() - prior.log_odds).abs() * noise_variance
        return 1 - cut / torch.maximum(energy, cut)

class Slow(AMPLayer):
    def __init__(self, denoiser):
        super().__init__(denoiser)
        self.share = nn.Parameter(torch.tensor(0.9))
    def forward(self, iterate, prior):
        iterate = super().forward(iterate, prior)
        return iterate.replace(pseudo_data=self.share * iterate.pseudo_data)

class Habits(SideInformation):
    def __init__(self, keep=0.5):
        super().__init__()
        self.keep, self.shift = keep, nn.Parameter(torch.zeros(()))
    def start(self, shape):
        return torch.full(shape, 0.1)
    def prior(self, state):
        return state.logit() + self.shift
    def update(self, state, result):
        return self.keep * state + (1 - self.keep) * result.active

class Level(Detector):
    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(torch.tensor(9.0))
    def forward(self, result):
        return result.statistic > self.level
"""


def moved(net):
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.03 * torch.randn(parameter.shape, generator=generator)
    return net


@pytest.fixture
def own(tmp_path, monkeypatch):
    """A saved network of four own parts, whose module is in the current folder and not imported."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("my_parts.py").write_text(SOURCE)
    exec(SOURCE, parts := {"__name__": "my_parts"})
    options = {
        "iteration": parts["Slow"],
        "side_information": parts["Habits"](0.7),
        "detector": parts["Level"](),
    }
    net = moved(SIAMP(PILOTS, parts["Shrink"](3), SCENARIO.activity, 3, trainable=True, **options))
    save_model(net, "own.safetensors")
    yield net, {role: parts[name] for role, name in ROLES.items()}
    sys.modules.pop("my_parts", None)


def test_the_user_names_every_class(own, assert_same):
    net, classes = own
    assert_same(load_model("own.safetensors", PILOTS, **classes)(DRAW.received), net(DRAW.received), 0)
    for role in classes:
        with pytest.raises(ValueError, match=f"{ROLES[role]}.*{role}="):
            load_model("own.safetensors", PILOTS, **{k: v for k, v in classes.items() if k != role})
    assert "my_parts" not in sys.modules


def test_detect_runs_them(own, capsys, device):
    np.savez("in.npz", pilots=PILOTS, received=DRAW.received[0])
    command = ["detect", "in.npz", "-o", "out.npz", "--model", "own.safetensors", "--device", device]
    assert main(command) == 1 and "--denoiser module.Class" in capsys.readouterr().err
    flags = [f"--{role.replace('_', '-')}=my_parts.{name}" for role, name in ROLES.items()]
    assert main(command + flags) == 0, capsys.readouterr().err
    expected, out = own[0](DRAW.received[0]), np.load("out.npz")
    assert np.allclose(out["score"], expected.score.detach(), rtol=1e-3)
    assert np.array_equal(out["active"], expected.active)


def test_evaluate_runs_them(own, capsys, device):
    named = {role: f"my_parts.{name}" for role, name in ROLES.items()}
    receivers = {"saved": {"model": "own.safetensors", **named}, "fresh": {"layers": 3, **named}}
    scenario = {"devices": 40, "pilot_length": 20, "blocks": 2}
    Path("run.yaml").write_text(json.dumps({"scenario": scenario, "receivers": receivers, "sequences": 4}))
    assert main(["evaluate", "run.yaml", "--out", ".", "--device", device]) == 0, capsys.readouterr().err
    saved, fresh = (Results.load("run.json").metric(name, "mean_nmse_db").value for name in receivers)
    assert saved != fresh and max(saved, fresh) < -3


@pytest.mark.parametrize("followed", [False, True])
def test_learned_pilots_travel_with_the_model(tmp_path, assert_same, followed):
    pilots = torch.nn.Parameter(PILOTS.clone()) if followed else PILOTS
    net = moved(SIAMP(pilots, MMSEDenoiser(), SCENARIO.activity, 3, trainable=[] if followed else ["pilots"]))
    save_model(net, tmp_path / "model.safetensors")
    loaded = load_model(tmp_path / "model.safetensors")
    assert (loaded.pilots.matrix() - PILOTS).norm() > 0.01 * PILOTS.norm()
    assert_same(loaded(DRAW.received, DRAW.path_gain), net(DRAW.received, DRAW.path_gain), 1e-5)
    with pytest.raises(ValueError, match="other pilots"):
        load_model(tmp_path / "model.safetensors", PILOTS)


def test_a_spec_and_a_state_dict_rebuild_the_network(own, assert_same):
    net, classes = own
    net.detector.requires_grad_(False)
    again = network_from_spec(json.loads(json.dumps(network_spec(net))), net.state_dict(), **classes)
    assert_same(again(DRAW.received), net(DRAW.received), 0)
    assert [p.requires_grad for p in again.parameters()] == [p.requires_grad for p in net.parameters()]


@pytest.mark.parametrize(
    ("settings", "denoiser"),
    [
        ({"num_layers": 10_000}, {"hidden": 10**6}),
        ({"num_layers": 10_000, "tied": True}, {"hidden": 10**6}),
        ({"num_layers": 10**9}, {}),
        ({"side_information": {"name": "recurrent", "hidden": 10**5}}, {}),
    ],
)
def test_a_small_file_cannot_declare_a_huge_network(tmp_path, settings, denoiser):
    """Any of these would take hundreds of gigabytes, so the test could not end if they were built."""
    path = tmp_path / "model.safetensors"
    save_model(SIAMP(PILOTS, NeuralDenoiser(SoftThresholdDenoiser()), SCENARIO.activity, 2), path)
    with safetensors.safe_open(path, "pt") as opened:
        description = json.loads(opened.metadata()["torch_siamp"])
    description["settings"] |= settings
    description["denoiser"] |= denoiser
    tensors = safetensors.torch.load(path.read_bytes())
    safetensors.torch.save_file(tensors, path, {"torch_siamp": json.dumps(description)})
    with pytest.raises(ValueError, match="more weights than the file holds"):
        load_model(path, PILOTS)
