"""The processes of one job. They talk through gloo, which notices at once when one of them ends."""

import atexit
import logging
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ...training.launch import Launch, detect

_T = TypeVar("_T")
_LOG = logging.getLogger("torchdmimo")
# Processes start within minutes of each other, but one may reach the end of a sweep days before another.
_SLOW_START, _LATEST_START, _LATEST_END = timedelta(seconds=30), timedelta(minutes=15), timedelta(days=30)


def accelerator(device: str) -> str:
    if device == "cuda" and not torch.cuda.is_available():
        raise ValueError("device is cuda, but torch finds no CUDA device")
    if device in ("auto", "cuda", "cpu"):
        return "cuda" if device != "cpu" and torch.cuda.is_available() else "cpu"
    if device != getattr(torch.accelerator.current_accelerator(check_available=True), "type", None):
        raise ValueError(f"device is {device}, but torch finds no such accelerator; use auto, cpu or cuda")
    return device


@contextmanager
def peers() -> Iterator[None]:
    """Turns the loss of another process into an error of one line."""
    try:
        yield
    except RuntimeError as error:
        if not isinstance(error, dist.DistError) and "gloo" not in str(error):
            raise
        raise ConnectionError("another process of this job has ended; its own output says why") from error


def _join(launch: Launch) -> None:
    if dist.is_initialized():
        return
    who = f"the {launch.size} processes of {launch.launcher}"
    where = f"{launch.address}:{launch.port}"
    remedy = "all must run this command; MASTER_ADDR, MASTER_PORT and GLOO_SOCKET_IFNAME set where they meet"
    reminder = threading.Timer(_SLOW_START.total_seconds(), _LOG.info, [f"waiting for {who} at {where}; {remedy}"])
    os.environ.update(MASTER_ADDR=launch.address, MASTER_PORT=str(launch.port))
    reminder.start()
    try:
        store, *_ = next(dist.rendezvous("env://", launch.rank, launch.size, timeout=_LATEST_START))
        # torchrun keeps its store when it restarts the processes.
        store = dist.PrefixStore(f"torchdmimo/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}", store)
        dist.init_process_group("gloo", store=store, rank=launch.rank, world_size=launch.size, timeout=_LATEST_END)
    except RuntimeError as error:
        raise ConnectionError(f"{who} did not meet at {where} ({str(error).splitlines()[0]}); {remedy}") from error
    finally:
        reminder.cancel()
    atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())


def _gather(value: _T) -> list[_T]:
    values: list[Any] = [None] * dist.get_world_size()
    with peers():
        dist.all_gather_object(values, value)
    return values


def _share_cores() -> None:
    """Processes that may run on the same cores divide them, unless OMP_NUM_THREADS decides."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))
    mine = socket.gethostname(), cores
    threads = max(1, len(cores) // _gather(mine).count(mine))
    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(threads)
        os.environ["OMP_NUM_THREADS"] = str(threads)  # Or Lightning would choose again.


def _is_one_job(launch: Launch) -> bool:
    """srun and mpirun also serve to start unrelated commands side by side."""
    mine = Path.cwd(), sys.argv[1:]
    if launch.launcher == "torchrun" or _gather(mine).count(mine) == launch.size:
        return True
    if launch.rank == 0:
        _LOG.warning(f"the processes of {launch.launcher} differ in their arguments or directory, so each works alone")
    return False


class Cluster:
    """Joins the other processes, if a launcher started any."""

    def __init__(self, device: str) -> None:
        self.launch, self.device = detect(), torch.device(accelerator(device))
        if self.launch is not None:
            if self.device.type == "cuda":  # Under --gpus-per-task=1 each process sees its own GPU alone.
                self.device = torch.device("cuda", self.launch.local_rank % torch.cuda.device_count())
                torch.cuda.set_device(self.device)
            _join(self.launch)
            _share_cores()
            if not _is_one_job(self.launch):
                self.launch = None
        self.rank, self.size = (0, 1) if self.launch is None else (self.launch.rank, self.launch.size)

    def gather(self, value: _T) -> list[_T]:
        return [value] if self.launch is None else _gather(value)

    def wait(self) -> None:
        self.gather(None)

    def first(self, action: Callable[[], _T]) -> _T:
        """Run ``action`` in the first process, and give all of them its result or its refusal."""
        if self.launch is None:
            return action()
        outcome: tuple[Any, Exception | None] = None, None
        if self.rank == 0:
            try:
                outcome = action(), None
            except (ValueError, OSError) as error:
                outcome = None, error
        result, refusal = _gather(outcome)[0]
        if refusal is not None:
            raise refusal
        return result
