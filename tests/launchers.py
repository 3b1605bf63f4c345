"""Two real processes of the command, which meet on the loopback interface."""

import os
import socket
import subprocess
import sys


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def under_torchrun(*arguments):
    launch = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
    subprocess.run([sys.executable, *launch, "-m", "torchdmimo", *arguments], env=environment, check=True, timeout=240)


def srun(*commands, **variables):
    """What ``srun -n 2`` would set on one node. Gives each task's exit code, output and error output."""
    shared = {
        "SLURM_NTASKS": "2", "SLURM_NNODES": "1", "SLURM_NODEID": "0", "SLURM_STEP_ID": "0",
        "SLURM_JOB_ID": "1", "SLURM_JOB_NAME": "test", "SLURM_NODELIST": "127.0.0.1", "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()), "GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1], "OMP_NUM_THREADS": "1",
    }  # fmt: skip
    tasks = [
        subprocess.Popen(
            [sys.executable, "-m", "torchdmimo", *arguments],
            env=os.environ | shared | variables | {"SLURM_PROCID": r, "SLURM_LOCALID": r},
            stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
        )
        for r, arguments in zip("01", commands, strict=True)
    ]  # fmt: skip
    try:
        outputs = [task.communicate(timeout=240) for task in tasks]
        return [(task.returncode, *output) for task, output in zip(tasks, outputs, strict=True)]
    finally:
        for task in tasks:
            task.kill()


def under_slurm(*arguments):
    ends = srun(arguments, arguments, SLURM_NTASKS_PER_NODE="2")
    assert [code for code, *_ in ends] == [0, 0], ends
