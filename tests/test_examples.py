"""Every example runs small, saves its picture, and stands in the gallery."""

import ast
import runpy
import sys
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "scripts/examples").glob("*.py"))

pytestmark = [
    pytest.mark.cpu_only,
    pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem),
]  # The code shown chooses its own device.


def test_it_runs_and_draws(example, tmp_path, monkeypatch, capsys):
    if "sionna" in example.stem:
        pytest.importorskip("sionna")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(example), "--small"])
    with torch.random.fork_rng(devices=[]):
        runpy.run_path(str(example), run_name="__main__")
    assert imread(f"{example.stem}.png").std() > 0.01
    assert "nan" not in capsys.readouterr().out.split()


def test_the_gallery_shows_it(example):
    gallery = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    title = ast.get_docstring(ast.parse(example.read_text(encoding="utf-8"))).splitlines()[0].rstrip(".")
    assert f"## {title}\n" in gallery
    assert f"(../scripts/examples/{example.name})" in gallery
    assert f"(images/example-{example.stem}.png)" in gallery
