"""The code in the README, the manual and the docstrings runs, and the imports point one way."""

import doctest
import importlib
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import torch_siamp
from torch_siamp.cli.parser import build_parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "yaml"):
        if name := re.match(r"# (\S+\.yaml)\n", text):
            Path(name[1]).write_text(text, encoding="utf-8")
    namespace = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, str(page), "exec"), namespace)
    for script in blocks(page, "(?:sh|bash)"):
        for line in re.findall(r"(?:^|&& )siamp (.*)", script.replace("\\\n", " "), re.MULTILINE):
            assert build_parser().parse_args(shlex.split(line, comments=True)).command
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).exists(), target


def test_docstring_examples():
    modules = [info.name for info in pkgutil.walk_packages(torch_siamp.__path__, "torch_siamp.")]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(outcome.attempted for outcome in outcomes) > 20 and not any(
        outcome.failed for outcome in outcomes
    )


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    for package in ("", ".denoisers", ".pilots", ".simulation", ".evaluation", ".io"):
        module = importlib.import_module(f"torch_siamp{package}")
        assert [name for name in module.__all__ if f"`{name}" not in page or not hasattr(module, name)] == []


def test_the_library_never_imports_lightning_and_the_core_nothing_above_it():
    script = """
import sys, torch_siamp.network, torch_siamp.learning
above = ("evaluation", "io", "simulation", "cli", "training")
assert not [name for name in above if f"torch_siamp.{name}" in sys.modules]
import torch_siamp.cli.detect, torch_siamp.evaluation
assert "lightning" not in sys.modules and "torch_siamp.training" not in sys.modules
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
