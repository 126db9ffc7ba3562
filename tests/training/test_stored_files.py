"""Files written by release 0.1.0. Every later release must open them; never write them again."""

import shutil
from pathlib import Path

import pytest
import torch
from torch_siamp.training._config import resolve
from torch_siamp.training.cli import main

from torch_siamp import load_model

STORED = Path(__file__).parents[1] / "data" / "stored"


def stored_pilots():
    state = torch.load(STORED / "checkpoint-v1.ckpt", weights_only=True)["state_dict"]
    return torch.complex(*(state["network.pilots.planes"] * state["network.pilots.norms"]))


def test_the_model_gives_the_same_results():
    pilots = stored_pilots()
    net = load_model(STORED / "model-v1.safetensors", pilots)
    channels = torch.tensor([[3, 1j], [1, -2], [0.5j, 1], [2, 2]])
    out = net((pilots[:, :4] @ channels).expand(2, -1, -1), torch.full((30,), 4.0))
    assert float(net.activity.rate) == pytest.approx(0.1397, abs=1e-4)
    assert out.channels[1, 0].tolist() == pytest.approx([2.9578 - 0.4639j, -0.5189 + 0.9331j], abs=1e-3)
    assert out.score[1, :5].tolist() == pytest.approx([67.331, 30.693, 11.494, 81.404, -7.858], rel=1e-3)


def test_the_config_means_the_same():
    config = resolve([STORED / "training-config-v1.yaml"])
    assert config["data"]["scenario"]["shadowing_db"] == 4 and config["data"]["steps_per_epoch"] == 3
    assert config["model"]["loss"] == {"log_error": 1, "detection": 10}
    assert config["network"]["denoiser"]["init_args"] == {"base": "mmse", "hidden": 2}


def test_the_checkpoint_resumes(tmp_path):
    shutil.copy(STORED / "training-config-v1.yaml", tmp_path / "config.yaml")
    shutil.copy(STORED / "checkpoint-v1.ckpt", tmp_path / "last.ckpt")
    more = ["--trainer.max_epochs=3", "--model.learning_rate=1e-9"]
    assert main(["fit", "--resume", str(tmp_path), *more]) == 0
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 9
    net = load_model(tmp_path / "model.safetensors", stored_pilots())
    assert float(net.layers[1].step) == pytest.approx(0.0508, abs=1e-4)
