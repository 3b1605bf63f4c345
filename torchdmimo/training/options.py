"""From a config's ``trainer`` section and the launch to the arguments of Lightning's Trainer."""

import inspect
import logging
import os
from difflib import get_close_matches
from typing import Any

import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch import Trainer

from .accelerator import trainer_options
from .launch import Launch

_LOG = logging.getLogger("torchdmimo")
_RESERVED = {
    "self",
    "logger",
    "callbacks",
    "plugins",
    "default_root_dir",
    "enable_checkpointing",
    "use_distributed_sampler",
}
_DEFAULTS = {
    "devices": 1, "max_epochs": -1, "log_every_n_steps": 10, "num_sanity_val_steps": 0, "enable_model_summary": False,
    "inference_mode": False,
}  # fmt: skip


class _Launched(LightningEnvironment):
    """Each process as a node with one device, which fits any spread of tasks and GPUs over machines."""

    def __init__(self, launch: Launch) -> None:
        super().__init__()
        self.launch = launch

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self.launch.rank

    def teardown(self) -> None:
        """The variables are the launcher's, so they stay."""


def _listed(devices: Any) -> list[Any] | None:
    """The GPUs that ``trainer.devices`` names, unless it only counts them."""
    if isinstance(devices, str) and "," in devices:
        return [int(part) for part in devices.split(",") if part.strip()]
    return devices if isinstance(devices, list) else None


def _placed(options: dict[str, Any], launch: Launch) -> dict[str, Any]:
    """The launcher has decided how many processes there are; the options may still choose their GPUs."""
    devices = options.get("devices")
    listed, nodes = _listed(devices), options.get("num_nodes")
    count = len(listed) if listed else devices
    if isinstance(count, int) and count > 0 and launch.rank == 0:
        asked = count * nodes if isinstance(nodes, int) else count
        if launch.size % asked or (nodes and asked != launch.size):
            _LOG.warning(
                f"trainer.devices and trainer.num_nodes ask for {asked} processes, but {launch.launcher} started "
                f"{launch.size}, which all train"
            )
    if options["accelerator"] in ("cuda", "gpu", "auto") and torch.cuda.is_available():
        gpus = listed or range(torch.cuda.device_count())
        return {"devices": [gpus[launch.local_rank % len(gpus)]], "num_nodes": launch.size}
    return {"devices": 1, "num_nodes": launch.size}


def _check(options: dict[str, Any], launch: Launch | None) -> None:
    known = set(inspect.signature(Trainer.__init__).parameters) - _RESERVED
    for name in options.keys() - known:
        hint = "".join(f"; did you mean trainer.{match}?" for match in get_close_matches(name, known, 1))
        raise ValueError(f"trainer.{name} is not a Trainer option that a config can set{hint}")
    for name in options.keys() & {"max_steps", "num_nodes"}:
        if not isinstance(options[name], int | float):
            raise ValueError(f"trainer.{name} must be a number; got {options[name]!r}")
    strategy = str(options.get("strategy", "auto")).lower()
    if any(word in strategy for word in ("spawn", "fork", "notebook")) or (launch and "single" in strategy):
        raise ValueError(f"trainer.strategy {strategy} does not suit this command; set trainer.strategy=ddp")
    if launch is None and options.get("num_nodes", 1) > 1 and "MASTER_PORT" not in os.environ:
        raise ValueError(
            f"trainer.num_nodes is {options['num_nodes']}, but nothing started the other nodes; "
            "run the command under srun or torchrun"
        )


def check_alone(trainer: Trainer) -> None:
    """Lightning starts the processes for ``trainer.devices`` only where it sees no launcher's variables."""
    if trainer.world_size > 1 and {"RANK", "LOCAL_RANK"} <= os.environ.keys():
        raise ValueError(
            f"trainer.devices and trainer.num_nodes ask for {trainer.world_size} processes, but the launcher started "
            "this one alone; remove them, or start as many, as with torchrun --nproc-per-node"
        )


def arguments(options: dict[str, Any], accelerator: str, launch: Launch | None) -> dict[str, Any]:
    """``options`` are the Trainer's own, over defaults that suit a run counted in steps."""
    _check(options, launch)
    options = ({} if "accelerator" in options else trainer_options(accelerator)) | options
    precision = str(options.get("precision"))
    if precision.startswith(("16", "bf16", "transformer-engine")):
        _LOG.warning(
            f"trainer.precision {precision} is not used, since 16 bits cannot hold powers and noise floors; "
            "training runs at the config's precision"
        )
        del options["precision"]
    if launch is not None:
        return _DEFAULTS | options | _placed(options, launch) | {"plugins": [_Launched(launch)]}
    alone = LightningEnvironment()
    alone.set_global_rank(0)  # On import, Lightning takes its rank from any launcher's variable.
    return _DEFAULTS | options | {"plugins": [alone]}
