"""Ending a run early, between two optimiser steps, so that the same command goes on exactly."""

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer


def _timer(max_time: Any) -> Timer:
    try:
        return Timer(max_time)
    except (MisconfigurationException, AttributeError, TypeError):
        raise ValueError(
            f'trainer.max_time must be "DD:HH:MM:SS", or parts such as {{hours: 2}}; got {max_time!r}'
        ) from None


class Pause(Callback):
    """Stops when this run has had ``max_time``, or when SLURM sends SIGUSR1.

    Lightning's own timer adds up all runs of a checkpoint, and both it and its signal handler may cut a step in two.
    """

    def __init__(self, max_time: Any) -> None:
        self.timer, self.step = _timer(max_time), 0
        self.under_slurm = "SLURM_JOB_ID" in os.environ
        self.signalled = self.wants_requeue = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        in_main_thread = threading.current_thread() is threading.main_thread()
        if not (self.under_slurm and in_main_thread and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL):
            yield
            return
        signal.signal(signal.SIGUSR1, lambda *_: setattr(self, "signalled", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGUSR1, signal.SIG_DFL)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.timer.on_train_start(trainer, pl_module)
        self.step = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == self.step:  # Gradients are still being accumulated.
            return
        self.step, remaining = trainer.global_step, self.timer.time_remaining()
        if remaining is not None and trainer.strategy.reduce_boolean_decision(remaining <= 0, all=False):
            trainer.should_stop = True
        if self.under_slurm and trainer.strategy.reduce_boolean_decision(self.signalled, all=False):
            trainer.should_stop = self.wants_requeue = True
            trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None


def requeue() -> None:
    """Put this SLURM job, or this task of a job array, back in the queue."""
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_JOB_ID" in os.environ:
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    if subprocess.call(["scontrol", "requeue", job]):
        raise OSError(f"scontrol could not requeue job {job}, so submit it again")
