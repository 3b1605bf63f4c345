"""Run work on torch's own OpenMP threads.

A second thread pool would fight torch's, whose workers spin after every operator. Numba's pools are
also global state, and unsafe either after a fork or between threads.
"""

import ctypes
import threading
from collections.abc import Callable

import torch

from .... import _process

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_Launcher = ctypes.CFUNCTYPE(None, _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)


def _python_team(task: Callable[[int], None], data: int, count: int, flags: int) -> None:
    """``GOMP_parallel`` for builds of torch that do not export it."""
    team = [threading.Thread(target=task, args=(data,)) for _ in range(count - 1)]
    for thread in team:
        thread.start()
    task(data)
    for thread in team:
        thread.join()


try:
    _launcher = _Launcher(("GOMP_parallel", ctypes.CDLL(torch._C.__file__)))
except (AttributeError, OSError):
    _launcher = _Launcher(_python_team)


def launcher() -> int:
    """Address of ``void launch(task, data, threads, flags)``, for compiled code."""
    return ctypes.c_void_p.from_buffer(_launcher).value or 0


def count() -> int:
    """Threads to use. A forked child has one, since OpenMP's team does not survive a fork."""
    return 1 if _process.is_forked() else torch.get_num_threads()


def share(work: Callable[[int, int], None], size: int, threads: int) -> None:
    """Call ``work(start, stop)`` on slices that cover ``range(size)``, from several threads."""
    if threads == 1 or size == 1:
        return work(0, size)
    step = -(-size // (4 * threads))
    starts = iter(range(0, size, step))
    errors: list[BaseException] = []

    def member(_: int) -> None:
        try:
            for start in starts:
                if not errors:
                    work(start, min(start + step, size))
        except BaseException as error:  # ctypes would print it and carry on
            errors.append(error)

    _launcher(_Task(member), None, threads, 0)
    if errors:
        raise errors[0]
    if next(starts, None) is not None:
        raise KeyboardInterrupt
