"""What all training tasks share: the schedule, the data order and the checkpoint entry."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from ..optim._gradient import decay
from . import checkpoint
from .data import Batch, Source


@dataclass
class Plan:
    source: Source
    optimizer: Callable[[list[torch.nn.Parameter]], torch.optim.Optimizer]
    steps: int  # the length of the learning rate's schedule
    epoch: int  # steps between validations
    validation_batches: int


class Task(LightningModule):
    """``self.model`` is what :func:`checkpoint.load_model` gives back. Subclasses supply ``measure``."""

    model: Any

    def __init__(self, plan: Plan, kind: str, **arguments: Any) -> None:
        super().__init__()
        self.plan, self.recipe = plan, {"version": checkpoint.VERSION, "model": kind, "arguments": arguments}
        self.model = checkpoint.MODELS[kind](**arguments)

    def measure(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        """The loss, and scalars to log."""
        raise NotImplementedError

    def _batch(self, split: str, step: int) -> Batch:
        batch = self.plan.source(split, step, self.global_rank)
        return batch.to(self.device, next(self.parameters()).dtype)

    def training_step(self, _: Any, index: int) -> Tensor:
        step = self.global_step * self.trainer.accumulate_grad_batches + index % self.trainer.accumulate_grad_batches
        loss, scalars = self.measure(self._batch("train", step))
        if not loss.isfinite():
            raise ValueError(f"the loss is not finite at step {self.global_step}; lower train.learning_rate")
        self.log("train/loss", loss.detach(), prog_bar=True)
        self.log_dict({tag if "/" in tag else f"train/{tag}": x.detach() for tag, x in scalars.items()})
        return loss

    def validation_step(self, _: Any, index: int) -> None:
        loss, scalars = self.measure(self._batch("validation", index))
        values = {
            tag.removeprefix("summary/"): x
            for tag, x in scalars.items()
            if tag.startswith("summary/") or "/" not in tag
        }
        self.log_dict(
            {f"validation/{tag}": x for tag, x in (values | {"loss": loss}).items()},
            batch_size=1,
            sync_dist=True,
        )

    def train_dataloader(self) -> DataLoader[int]:
        return DataLoader(range(self.plan.epoch), batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader[int]:
        return DataLoader(range(self.plan.validation_batches), batch_size=None)  # type: ignore[arg-type]

    def configure_optimizers(self) -> Any:
        optimizer = self.plan.optimizer([p for p in self.parameters() if p.requires_grad])
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: decay(step, self.plan.steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, content: dict[str, Any]) -> None:
        content[checkpoint.KEY] = self.recipe
