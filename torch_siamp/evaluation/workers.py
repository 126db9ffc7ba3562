"""Share batches among threads, and among the processes of `torchrun`."""

import os
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


def choose_device(name: torch.device | str = "auto") -> torch.device:
    """CUDA for "auto" when it is there; under `torchrun`, each process takes its own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        module = torch.get_device_module(device)
    except RuntimeError:
        raise ValueError(
            f"device must be auto, cpu, cuda, cuda:N or another that torch runs on, got {str(name)!r}"
        ) from None
    count = module.device_count() if module.is_available() else 0
    if device.type != "cpu" and (device.index or 0) >= count:
        raise ValueError(f"device {name} is not available: torch sees {count} GPUs of that kind; use cpu")
    if device.type == "cuda" and device.index is None:
        return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % count)
    return device


def synchronize(device: torch.device) -> None:
    """Wait for the work that `device` has queued."""
    if device.type != "cpu" and (wait := getattr(torch.get_device_module(device), "synchronize", None)):
        wait(*[device] * (device.index is not None and device.type != "mps"))  # MPS takes no argument


@contextmanager
def process_group() -> Iterator[None]:
    """Join the other processes if `torchrun` started this one. Only tallies travel, so gloo suffices."""
    join = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not _joined()
    if join:
        dist.init_process_group("gloo")
    try:
        yield
    finally:
        if join:
            dist.destroy_process_group()


def is_leader() -> bool:
    return dist.get_rank() == 0 if _joined() else int(os.environ.get("RANK", 0)) == 0


def from_leader(function: Callable[[], T]) -> T:
    """Run `function` in the first process, and give every process its value or its error."""
    if not _joined():
        return function()
    outcome = None
    if is_leader():
        try:
            outcome = function()
        except (ValueError, OSError) as error:
            outcome = error  # type: ignore[assignment]
    shared = _gather(outcome)[0]
    if isinstance(shared, Exception):
        raise shared
    return shared


def in_order(
    work: Callable[[int], T], tasks: Sequence[int], device: torch.device
) -> Generator[T, None, None]:
    """`work(task)` for each task in order, in every process, computed a round at a time by all the workers.

    On the CPU each task runs on one thread. Its rounding, which AMP can amplify into another decision, then
    does not depend on how many threads or processes share the run.
    """
    threads = torch.get_num_threads()
    own = threads if device.type == "cpu" else 1
    shares, rank = _gather(own), dist.get_rank() if _joined() else 0
    with ExitStack() as stack:
        stack.callback(torch.set_num_threads, threads)
        pool = stack.enter_context(
            ThreadPoolExecutor(own, initializer=torch.set_num_threads, initargs=(threads // own,))
        )
        for start in range(0, len(tasks), sum(shares)):
            first = start + sum(shares[:rank])
            for part in _gather(list(pool.map(work, tasks[first : first + own]))):
                yield from part


def _joined() -> bool:
    return dist.is_available() and dist.is_initialized()


def _gather(value: Any) -> list[Any]:
    if not _joined():
        return [value]
    values: list[Any] = [None] * dist.get_world_size()
    try:
        dist.all_gather_object(values, value)
    except RuntimeError as error:
        raise ConnectionError(
            "lost another process of this run; start the same command again to resume"
        ) from error
    return values
