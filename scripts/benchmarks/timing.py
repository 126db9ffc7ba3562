"""Interleaved timing, and peak memory in a fresh process."""

import multiprocessing
import platform
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch


def machine(device: torch.device) -> str:
    name = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        name = next((line.split(":")[1].strip() for line in info.open() if "model name" in line), name)
    if device.type == "cuda":
        name = f"{torch.cuda.get_device_name(device)} with {name}"
    return f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def seconds(function: Callable[[], Any], device: torch.device, pause: float = 0.0) -> float:
    def now() -> float:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    time.sleep(pause)
    start = now()
    function()
    return now() - start


def interleave(
    cases: Mapping[str, Callable[[], Any]], repeats: int, device: torch.device, pause: float = 0.0
) -> dict[str, float]:
    """Median seconds. The cases take turns, after one turn to warm up, so that drift affects them alike."""
    turns = [{name: seconds(case, device, pause) for name, case in cases.items()} for _ in range(repeats + 1)]
    return {name: statistics.median(turn[name] for turn in turns[1:]) for name in cases}


def peak_bytes(device: torch.device) -> float:
    """The most that this process has held: resident memory on the CPU, allocated memory on a GPU."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if (status := Path("/proc/self/status")).exists():  # getrusage would count the parent's peak too
        return next(1024 * int(line.split()[1]) for line in status.open() if line.startswith("VmHWM"))
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
