"""``torchdmimo train``."""

from collections.abc import Callable
from pathlib import Path

import torch

from ..optim._gradient import Lagrangian, adam, first_point
from ..optim._problem import Problem
from ..training import fit, tasks
from ..training.base import Plan, Task
from ..training.checkpoint import load_model
from . import assess, store
from .cluster import accelerator
from .config import flatten
from .schema import Config
from .stream import Stream


def _optimizer(config: Config) -> Callable[[list[torch.nn.Parameter]], torch.optim.Optimizer]:
    options, base = config.train, torch.optim.Optimizer
    known = {
        n.lower(): c
        for n, c in vars(torch.optim).items()
        if isinstance(c, type) and issubclass(c, base) and c is not base
    }
    name = options.optimizer.lower()
    if name not in known:
        raise ValueError(
            f"train.optimizer must be one of torch.optim's {', '.join(sorted(known))}; got {options.optimizer!r}"
        )
    if name == "adam" and options.task == "lagrangian":
        return lambda parameters: adam(parameters, options.learning_rate)
    return lambda parameters: known[name](parameters, lr=options.learning_rate)  # type: ignore[call-arg]


def _start(config: Config, stream: Stream) -> Lagrangian:
    """The gradient method's first point, on the first draw."""
    network = stream.network
    target = None if network.target is None else network.target[None]
    problem = Problem(
        stream.first.csi, target, network.bound[None], network.floor[None], config.receiver, config.dither
    )
    if not problem.served.all():
        raise ValueError(
            f"UE {int((~problem.served[0]).nonzero()[0])} is blocked or has no target; leave it out to train"
        )
    power, noise = (x[0].to(network.dtype) for x in first_point(problem))
    bound = problem.cap[0].to(network.dtype)
    return Lagrangian(power, noise, bound, network.floor, network.target, config.dither, config.solver.form)


def _task(config: Config, stream: Stream) -> Task:
    options, order = config.train, config.link.qam_order
    plan = Plan(stream, _optimizer(config), options.steps, options.validate_every, options.validation_batches)
    if options.task == "lagrangian":
        return tasks.LagrangianTask(plan, _start(config, stream), config.receiver)
    if options.task == "symbol":
        return tasks.SymbolTask(plan, _start(config, stream), order, options.layers, options.symbols, options.gradient)
    if options.task == "detector":
        return tasks.DetectorTask(plan, order, options.layers, options.symbols)
    if config.target_sindr is not None or not config.dither:
        raise ValueError("train.task policy needs objective: max_min_sindr and dither: true")
    return tasks.PolicyTask(plan, config.receiver, options.width, options.layers)


def train(config: Config, out: Path, resume: Path | None) -> None:
    """Train, from ``resume`` or the folder's own checkpoint if there is one, then test on unseen draws."""
    stream, last = Stream(config), out / "last.ckpt"
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config.seed)
        task = _task(config, stream).to(stream.network.dtype)
    store.check(out, "train", config)
    if resume is not None and last.exists() and resume.resolve() != last.resolve():
        raise ValueError(f"{out} already has a checkpoint that this run would overwrite; choose another --out")
    trainer = fit.make_trainer(config.trainer, out, config.train.steps, accelerator(config.device))
    if trainer.is_global_zero:
        store.claim(out, "train", config)
    settings = {key: value for key, value in flatten(config.model_dump()).items() if value is not None}
    fit.fit(trainer, task, resume or (last if last.exists() else None), settings)
    if not trainer.is_global_zero:
        return
    if not last.exists():
        raise ValueError("the trainer's options left no step to train")
    results, text = assess.assess(stream, load_model(last).to(stream.network.dtype))
    store.write_json(
        out / "result.json",
        "training",
        {"config": config.model_dump(), "steps": trainer.global_step, **results},
    )
    print(f"{text}\nWrote {last} and {out / 'result.json'}; see the curves with: tensorboard --logdir {out}")
