"""The tasks that train a network: the policy, the detector, and a detector with its powers."""

import torch
from torch import Tensor

from .. import functional, nn
from ..functional.internal import random_labels
from ..nn.internal import safe_log
from ..optim.internal import Lagrangian, scalars
from .base import Plan, Task
from .data import Batch


class PolicyTask(Task):
    """A :class:`nn.PowerPolicy` on a smooth form of the least log SINDR. It needs no labels."""

    def __init__(self, plan: Plan, receiver: str, width: int, layers: int) -> None:
        super().__init__(plan, "policy", receiver=receiver, width=width, layers=layers)

    def measure(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        power, noise = self.model(batch.csi, batch.cap, batch.floor)
        log_sindr = safe_log(functional.sindr(batch.csi, power, noise, self.model.receiver))
        return (-50 * log_sindr).logsumexp(-1).mean() / 50, {"min_sindr": log_sindr.amin(-1).mean().exp()}


class _SymbolLoss(torch.nn.Module):
    """The log of the symbols' cross-entropy, so that easy and hard networks count alike."""

    def __init__(self, qam_order: int, symbols: int, gradient: str) -> None:
        super().__init__()
        self.qam_order, self.symbols, self.uplink = qam_order, symbols, nn.Uplink(gradient)
        self.log_confidence = torch.nn.Parameter(torch.zeros(()))

    def forward(
        self, receiver: torch.nn.Module, batch: Batch, power: Tensor, noise: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        h = batch.h
        points = functional.qam_constellation(self.qam_order, h.dtype, h.device)
        labels = random_labels((len(h), self.symbols, h.shape[-1]), self.qam_order, h.device, batch.generator)
        r = self.uplink(points[labels], h, power, noise, generator=batch.generator, csi=batch.csi)
        offset = receiver(r, batch.csi, power, noise).unsqueeze(-1) - points
        with torch.no_grad():
            sindr = functional.sindr(batch.csi, power, noise)
            linear = functional.qam_labels(functional.estimate_symbols(r, batch.csi, power, noise), self.qam_order)
        logits = -(offset.conj() * offset).real * sindr[:, None, :, None] * self.log_confidence.exp()
        entropy = torch.nn.functional.cross_entropy(logits.flatten(0, -2), labels.flatten())
        rates = {
            "ser": (logits.argmax(-1) != labels).float().mean(),
            "ser_bmmse": (linear != labels).float().mean(),
        }
        return (entropy + 1e-3).log(), rates | {"min_sindr": sindr.mean(0).min()}


class DetectorTask(Task):
    """An :class:`nn.UnfoldedDetector` at the operating points that come with the batches."""

    def __init__(self, plan: Plan, qam_order: int, layers: int, symbols: int) -> None:
        super().__init__(plan, "detector", qam_order=qam_order, layers=layers)
        self.loss = _SymbolLoss(qam_order, symbols, "straight_through")

    def measure(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        return self.loss(self.model, batch, batch.power, batch.noise)


class SymbolTask(Task):
    """Powers, dither and a detector together, through the ADCs."""

    def __init__(self, plan: Plan, start: Lagrangian, qam_order: int, layers: int, symbols: int, gradient: str) -> None:
        ues, rrhs = len(start.power.log_power), len(start.dither.log_excess)
        super().__init__(plan, "setting", ues=ues, rrhs=rrhs, receiver={"qam_order": qam_order, "layers": layers})
        self.model.power, self.model.dither = start.power, start.dither
        self.loss = _SymbolLoss(qam_order, symbols, gradient)

    def measure(self, batch: Batch) -> tuple[Tensor, dict[str, Tensor]]:
        power, noise = self.model()
        loss, rates = self.loss(self.model.receiver, batch, power, noise)
        with torch.no_grad():
            sindr = functional.sindr(batch.csi, power, noise).mean(0)
        del rates["min_sindr"]
        return loss, rates | scalars(power, noise, batch.floor, sindr)
