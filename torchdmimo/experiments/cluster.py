"""The processes that torchrun or SLURM started, through Lightning Fabric. A lone process needs neither."""

import os
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

import torch

_T = TypeVar("_T")


def accelerator(device: str) -> str:
    if device == "cuda" and not torch.cuda.is_available():
        raise ValueError("device is cuda, but torch finds no CUDA device")
    return "cuda" if device != "cpu" and torch.cuda.is_available() else "cpu"


class Cluster:
    def __init__(self, device: str) -> None:
        self.fabric: Any = None
        self.rank, self.size, self.device = 0, 1, torch.device(accelerator(device))
        if "LOCAL_WORLD_SIZE" not in os.environ and "SLURM_STEP_ID" not in os.environ:
            return
        from lightning.fabric import Fabric
        from lightning.fabric.strategies import DDPStrategy

        from ..training.fit import launched

        if layout := launched():
            # Processes meet only at the end of a sweep, which one may reach days before another.
            self.fabric = Fabric(
                accelerator=self.device.type, strategy=DDPStrategy(timeout=timedelta(days=30)), **layout
            )
            self.fabric.launch()
            self.rank, self.size, self.device = (
                self.fabric.global_rank,
                self.fabric.world_size,
                self.fabric.device,
            )

    def wait(self) -> None:
        if self.fabric is not None:
            self.fabric.barrier()

    def first(self, action: Callable[[], _T]) -> _T:
        """Run ``action`` in the first process, and give all of them its result."""
        if self.fabric is None:
            return action()
        return self.fabric.broadcast(action() if self.rank == 0 else None)
