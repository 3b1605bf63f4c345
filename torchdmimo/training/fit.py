"""Lightning's Trainer, set up to save safely and to resume."""

import inspect
import io
import logging
import os
import warnings
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.plugins import CheckpointIO
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from torch.utils.tensorboard.summary import hparams

from .. import _files
from . import checkpoint
from .base import Task

_RESERVED = {
    "self",
    "logger",
    "callbacks",
    "plugins",
    "default_root_dir",
    "enable_checkpointing",
    "use_distributed_sampler",
}


class _SafeIO(CheckpointIO):
    """Writes atomically, and reads nothing but tensors and plain values."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        _files.write(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return checkpoint.read(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


class _SaveLast(Callback):
    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)


def launched() -> dict[str, Any]:
    """``devices`` and ``num_nodes`` as torchrun or SLURM launched this process; nothing for a lone one."""
    if "LOCAL_WORLD_SIZE" in os.environ:
        total, nodes = (
            int(os.environ["WORLD_SIZE"]),
            int(os.environ["WORLD_SIZE"]) // int(os.environ["LOCAL_WORLD_SIZE"]),
        )
    elif "SLURM_STEP_ID" in os.environ:  # Set by srun; a batch script on its own is one process.
        total, nodes = int(os.environ.get("SLURM_NTASKS", 1)), int(os.environ.get("SLURM_NNODES", 1))
    else:
        return {}
    return {"devices": total // nodes, "num_nodes": nodes} if total > 1 else {}


def make_trainer(options: dict[str, Any], out: Path, steps: int, accelerator: str) -> Trainer:
    """``options`` are the Trainer's own, over defaults that suit a run counted in steps."""
    known = set(inspect.signature(Trainer.__init__).parameters) - _RESERVED
    for name in options.keys() - known:
        hint = "".join(f"; did you mean trainer.{match}?" for match in get_close_matches(name, known, 1))
        raise ValueError(f"trainer.{name} is not a Trainer option that a config can set{hint}")
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    defaults: dict[str, Any] = {
        "accelerator": accelerator, "devices": 1, "max_steps": steps, "max_epochs": -1, "log_every_n_steps": 10,
        "num_sanity_val_steps": 0, "enable_model_summary": False, "inference_mode": False,
    }  # fmt: skip
    options = defaults | launched() | options
    callbacks: list[Callback] = [_SaveLast(out / "last.ckpt")]
    if options.get("enable_progress_bar", True):
        callbacks.append(TQDMProgressBar(refresh_rate=25))
    logger = TensorBoardLogger(out, name="", version="tensorboard", default_hp_metric=False)
    try:
        return Trainer(
            **options, logger=logger, callbacks=callbacks, plugins=[_SafeIO()], default_root_dir=out,
            enable_checkpointing=False, use_distributed_sampler=False,
        )  # fmt: skip
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"trainer: {error}") from error


def fit(trainer: Trainer, task: Task, resume: Path | None, hyperparameters: dict[str, Any]) -> None:
    if resume is not None and checkpoint.read(resume)[checkpoint.KEY] != task.recipe:
        raise ValueError(f"{resume} holds another model than this config trains")
    if isinstance(logger := trainer.logger, TensorBoardLogger) and trainer.is_global_zero:
        # Lightning would log them only together with a made-up value of the metrics.
        plain = {key: x if isinstance(x, int | float | str) else str(x) for key, x in hyperparameters.items()}
        for summary in hparams(plain, {"validation/loss": None, "validation/min_sindr": None}):
            logger.experiment.file_writer.add_summary(summary)
        logger.log_hyperparams(plain)
    with warnings.catch_warnings():
        # These are about data loaders, which here only count steps.
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", message=".*resuming from a checkpoint that ended before the epoch.*")
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")
        try:
            trainer.fit(task, ckpt_path=resume)
        except SystemExit:  # This is how Lightning ends on Ctrl-C and on SIGTERM.
            raise KeyboardInterrupt from None
        except MisconfigurationException as error:
            raise ValueError(f"trainer: {error}") from error
