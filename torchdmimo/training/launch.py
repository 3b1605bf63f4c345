"""Which process of which job this is, from the variables that its launcher set.

Lightning's own detection goes by a SLURM job's name and by the size of its allocation. Neither says how many
processes run this command.
"""

import logging
import os
import re
from dataclasses import dataclass

_LOG = logging.getLogger("torchdmimo")
# SLURM numbers the batch script's step and salloc's shell from here up. Each is one process.
_SPECIAL_STEPS = 0xFFFFFFF0
# Below the ports that Linux hands out by itself.
_PORTS = range(15000, 32000)
# The variables for the rank, the number of processes and the rank on this machine.
_PLAIN = ("RANK", "WORLD_SIZE", "LOCAL_RANK")
_MPI = (
    ("mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("jsrun", "JSM_NAMESPACE_RANK", "JSM_NAMESPACE_SIZE", "JSM_NAMESPACE_LOCAL_RANK"),
    ("mpiexec", "PMI_RANK", "PMI_SIZE", "MPI_LOCALRANKID"),
)


@dataclass(frozen=True)
class Launch:
    """One of ``size`` processes, which meet at ``address:port``."""

    launcher: str
    rank: int
    size: int
    local_rank: int
    address: str
    port: int


def _number(*names: str, default: int = 0) -> int:
    """The first of these variables that is set."""
    for name in names:
        if text := os.environ.get(name):
            try:
                return int(text)
            except ValueError:
                raise ValueError(f"the environment variable {name} must be a whole number; got {text!r}") from None
    return default


def _has_terminal() -> bool:
    return any(os.isatty(descriptor) for descriptor in range(3))


def _srun_tasks() -> int:
    """How many tasks srun started with this command; 0 if it started none."""
    if not 0 <= _number("SLURM_STEP_ID", "SLURM_STEPID", default=-1) < _SPECIAL_STEPS:
        return 0
    # `srun --pty bash` gives one task the terminal, and a command typed there has no peers. The tasks of an srun
    # typed there inherit the variable, but not the terminal.
    if "SLURM_PTY_PORT" in os.environ and _has_terminal():
        return 0
    return _number("SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", default=1)


def _place() -> tuple[str, int, int, int] | None:
    """The innermost launcher, and this process's rank, size and local rank in it."""
    sources = [("torchrun", *_PLAIN)] if "LOCAL_WORLD_SIZE" in os.environ else []
    sources += _MPI
    if (tasks := _srun_tasks()) <= 1:  # Otherwise RANK is a batch script's export, the same in every task.
        sources.append(("RANK and WORLD_SIZE", *_PLAIN))
    for launcher, rank, size, local in sources:
        if os.environ.get(rank) and os.environ.get(size):
            return launcher, _number(rank), _number(size), _number(local, "SLURM_LOCALID", rank)
    return ("srun", _number("SLURM_PROCID"), tasks, _number("SLURM_LOCALID")) if tasks else None


def _meeting_point(size: int) -> tuple[str, int]:
    """MASTER_ADDR and MASTER_PORT. Under SLURM they default to the first node, and a port of the step's own."""
    address, port = os.environ.get("MASTER_ADDR", ""), _number("MASTER_PORT")
    if "SLURM_JOB_ID" not in os.environ and not _srun_tasks():
        return address, port
    # Where mpirun starts its daemons with srun, the step is theirs, and differs between nodes.
    own_step = _srun_tasks() == size
    names = ["SLURM_STEP_NODELIST"] * own_step + ["SLURM_JOB_NODELIST", "SLURM_NODELIST"]
    nodes = next(filter(None, map(os.environ.get, names)), "127.0.0.1")
    first = re.split(r"[, ]", re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes))[0]
    # The factor keeps the steps of one job clear of the next job's.
    step = 101 * _number("SLURM_JOB_ID") + (_number("SLURM_STEP_ID", "SLURM_STEPID") if own_step else 0)
    return address or first, port or _PORTS[step % len(_PORTS)]


def detect() -> Launch | None:
    """This process's place in its job, or None if it works alone."""
    place = _place()
    if place is None:
        if (tasks := _number("SLURM_NTASKS")) > 1 and "LOCAL_RANK" not in os.environ:
            _LOG.info(f"the SLURM job has {tasks} tasks, but this command is one of them; srun before it uses them all")
        return None
    launcher, rank, size, local_rank = place
    if not 0 <= rank < size:
        raise ValueError(f"{launcher} made this process number {rank} of {size}, but ranks count from 0")
    if size == 1:
        return None
    address, port = _meeting_point(size)
    if not address or not port:
        _LOG.warning(
            f"each of the {size} processes of {launcher} works alone; to make them one job, set MASTER_ADDR to the "
            "first one's machine and MASTER_PORT to a free port there"
        )
        return None
    return Launch(launcher, rank, size, local_rank, address, port)
