"""Optimise a block of draws, and measure the result, as plain records."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ... import functional, nn, optim
from ...functional.internal import CSI, linear_to_db, log_ser, ratio, warn_of
from ...optim.internal import Writer
from ...training.checkpoint import Setting, load_model
from ..configs.schema import Config
from .draws import Draws, Network, generator

Record = dict[str, Any]
# Each value of the key ``objective``: a solver of (network, csi, the options that all share).
OBJECTIVES: dict[str, Callable[[Any, CSI, Record], optim.Solution]] = {
    "max_min_sindr": lambda n, csi, shared: optim.max_min_sindr(csi, n.cap, n.floor, **shared),
    "min_power": lambda n, csi, shared: optim.min_power(csi, n.target, n.floor, n.cap, **shared),
    "max_sum_rate": lambda n, csi, shared: optim.max_sum_rate(
        csi, n.cap, n.floor, weights=n.weights, min_sindr=n.min_sindr, **shared
    ),
    # The unfolded detector imitates ML.
    "min_ser": lambda n, csi, shared: optim.min_ser(
        csi, n.cap, n.floor, qam_order=n.config.link.qam_order,
        **shared | {"receiver": n.config.detector.replace("unfolded", "ml")},
    ),
}  # fmt: skip


def trained(path: str, kind: type[torch.nn.Module]) -> Any:
    model = load_model(path)
    model = model.receiver if isinstance(model, Setting) else model
    if not isinstance(model, kind):
        raise ValueError(f"{path} holds no {kind.__name__}")
    return model


def fractional_power(csi: CSI, cap: Tensor, exponent: float) -> Tensor:
    """``cap gain^-exponent``, scaled so that the weakest UE sends at its cap. Exponent 0 is full power."""
    gain = csi.gain.sum(-2)
    weakest = gain.where(gain > 0, torch.inf).amin(-1, keepdim=True).nan_to_num(posinf=0.0)
    return cap.to(gain) * ratio(weakest, gain) ** exponent


@torch.no_grad()
def optimise(network: Network, csi: CSI, writer: Writer | None = None) -> optim.Solution:
    config, options, cap = network.config, network.config.solver, network.cap
    initial = None
    if options.policy is not None:
        if cap is None:
            raise ValueError("solver.policy needs max_power_dbm")
        power, noise = trained(options.policy, nn.PowerPolicy).to(csi.h.device)(csi, cap, network.floor)
        initial = power, noise if config.dither else network.floor.to(noise).expand_as(noise)
    if config.method == "fixed":
        assert cap is not None
        power, noise = initial or (
            fractional_power(csi, cap, options.fractional_exponent),
            network.floor.to(csi.h.device),
        )
        sindr = functional.sindr(csi, power, noise, config.receiver)
        served = (sindr > 0).all(-1)
        status = ["fixed" if ok else "blocked: a UE has SINDR 0" for ok in served.tolist()]
        return optim.Solution(
            power, noise.expand(len(power), -1), sindr, served, status, torch.ones_like(served).long()
        )
    methods: dict[str, Any] = {
        "auto": optim.Auto(options.extra_starts, options.search),
        "bcd": optim.BCD(options.factor, fine_tune=options.fine_tune),
        "gradient": optim.Gradient(options.steps, options.form),
    }
    shared = {
        "receiver": config.receiver,
        "dither": config.dither,
        "method": methods[config.method],
        "initial": initial,
        "writer": writer,
    }
    return OBJECTIVES[config.objective](network, csi, shared)


def solution_records(network: Network, rows: Sequence[int], solution: optim.Solution) -> list[Record]:
    columns = {
        "draw": [network.numbers[row] for row in rows],
        "power_mw": solution.power.tolist(),
        "noise_power_mw": solution.noise_power.tolist(),
        "dither_db": linear_to_db(solution.noise_power / network.floor.to(solution.noise_power)).tolist(),
        "sindr": solution.sindr.tolist(),
        "feasible": solution.feasible.tolist(),
        "status": solution.status,
        "evaluations": solution.evaluations.tolist(),
    }
    if solution.value is not None:
        columns["value"] = solution.value.tolist()
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def detector(config: Config, device: torch.device) -> Any:
    link = config.link
    if config.detector == "ml":
        return nn.MLDetector(link.qam_order)
    if link.detector == "unfolded" and link.checkpoint is not None:
        return trained(link.checkpoint, nn.UnfoldedDetector).to(device)
    return config.detector


def count_errors(
    config: Config, draws: Draws, row: int, number: int, power: Tensor, noise: Tensor, receiver: Any
) -> Record:
    link = config.link
    rates = functional.simulate_link(
        draws.h[row], draws.csi[row], power, noise, receiver, qam_order=link.qam_order, min_errors=link.min_errors,
        max_symbols=link.max_symbols, generator=generator(config.seed, "link", number),
    )  # fmt: skip
    return {name: value.tolist() if isinstance(value, Tensor) else value for name, value in vars(rates).items()}


@torch.no_grad()
def receive(config: Config, draws: Draws, records: list[Record]) -> list[Record]:
    """The records as ``link.detector`` receives them: its SINDR if it is linear, and its errors if asked."""
    receiver, out = detector(config, draws.h.device), []
    for row, record in enumerate(records):
        power, noise = (draws.h.real.new_tensor(record[name]) for name in ("power_mw", "noise_power_mw"))
        extra = count_errors(config, draws, row, record["draw"], power, noise, receiver) if config.link.simulate else {}
        if config.predicts:
            log_rate, doubts, _ = log_ser(draws.csi[row], power, noise, config.detector, config.link.qam_order)
            extra |= {"predicted_ser": log_rate.double().exp().tolist(), "doubtful": doubts.any(-1).tolist()}
            warn_of(doubts)
        if isinstance(receiver, str) and receiver != config.receiver:
            extra["sindr"] = functional.sindr(draws.csi[row], power, noise, receiver).tolist()
        out.append(record | extra)
    return out
