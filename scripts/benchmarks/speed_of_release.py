"""This tree's time over an earlier commit's. Each runs in a process of its own, and they take turns."""

import importlib.util
import io
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from timing import seconds

RELEASE = "d7522f5"
ROOT = Path(__file__).parents[2]
# The batch, the blocks, the layers, the turns, and keywords of SIAMP.
WORK: dict[str, tuple[int, int, int, int, dict[str, Any]]] = {
    "one stream": (1, 4, 60, 61, {}),
    "one stream, warm": (1, 4, 60, 61, {}),
    "one stream, double, warm": (1, 2, 60, 21, {}),
    "one stream, no kernel, warm": (1, 4, 60, 31, {}),
    "batch 64": (64, 1, 60, 41, {}),
    "training step": (16, 3, 10, 31, {"trainable": True}),
    "smoothing": (1, 64, 60, 7, {"side_information": "smooth"}),
}


@cache
def package(root: str) -> Any:
    spec = importlib.util.spec_from_file_location("torch_siamp", f"{root}/torch_siamp/__init__.py")
    assert spec is not None and spec.loader is not None
    module = sys.modules["torch_siamp"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def work(root: str, name: str, denoiser: str, device: torch.device) -> Callable[[], Any]:
    siamp, (batch, blocks, layers, _, options) = package(root), WORK[name]
    scenario = siamp.Scenario(blocks=blocks)
    pilots = scenario.make_pilots(dtype=torch.cdouble if "double" in name else torch.cfloat, device=device)
    draw = scenario.sample(pilots, batch)
    net = siamp.SIAMP(pilots, getattr(siamp, denoiser)(), scenario.activity, layers, **options)
    if not options.get("trainable"):
        return torch.no_grad()(lambda: net(draw.received, draw.path_gain))
    optimizer = torch.optim.Adam(net.parameters())

    def step() -> None:
        optimizer.zero_grad()
        error = net(draw.received, draw.path_gain).channels - draw.channels
        torch.view_as_real(error).square().sum((-3, -2, -1)).log().mean().backward()
        optimizer.step()

    return step


def serve(root: str, device: torch.device) -> None:
    """Time the work that each line of input names. The pause lets the other's threads stop spinning.

    This process's threads fall asleep too, and can be slow to wake. A "warm" case leaves that out.
    """
    for line in sys.stdin:
        name, denoiser = line.strip().split(";")
        case = work(root, name, denoiser, device)
        native = sys.modules.get("torch_siamp.pilots.native")
        with patch.object(native, "KERNEL", None) if native and "no kernel" in name else nullcontext():
            time.sleep(0.05)
            if name.endswith("warm"):
                case()
            print(seconds(case, device), flush=True)


def start(root: Path | str, device: torch.device) -> subprocess.Popen[str]:
    command = [sys.executable, __file__, str(root), str(device)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def turn(process: subprocess.Popen[str], name: str, denoiser: str) -> float:
    assert process.stdout is not None
    print(f"{name};{denoiser}", file=process.stdin, flush=True)
    return float(process.stdout.readline())


def against_release(device: torch.device) -> Iterator[str]:
    archive = subprocess.run(["git", "archive", RELEASE, "torch_siamp"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        yield f"release: skipped, since this is not a clone that holds {RELEASE}"
        return
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files,
        start(folder, device) as old,
        start(ROOT, device) as new,
    ):
        files.extractall(folder, filter="data")
        for name, (*_, turns, options) in WORK.items():
            for denoiser in ("MMSEDenoiser", "SoftThresholdDenoiser")[: 2 - ("side_information" in options)]:
                ratios = [turn(new, name, denoiser) / turn(old, name, denoiser) for _ in range(turns + 1)]
                low, middle, high = statistics.quantiles(ratios[1:])
                yield f"{name}, {denoiser}: {middle:.2f} x {RELEASE}'s time (quartiles {low:.2f}, {high:.2f})"


if __name__ == "__main__":
    serve(sys.argv[1], torch.device(sys.argv[2]))
