"""Symbol and bit error rates by Monte Carlo."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _checks
from .._checks import Values
from ..kernels import eager
from ._csi import CSI, operating_point, require_csi
from ._qam import checked_order, label_bits, qam_constellation, qam_labels
from ._random import random_labels
from ._receivers import unbiased_weights
from ._uplink import uplink

# ADC samples held at once.
_BLOCK = 1 << 20


@dataclass(frozen=True)
class ErrorRates:
    """What :func:`simulate_link` counted. Tensors are ``[..., K]``, and intervals ``[..., K, 2]``.

    Attributes:
        symbols: symbols sent by each UE.
        symbol_errors, bit_errors: errors counted.
        ser, ber: their rates.
        ser_interval: Clopper-Pearson confidence interval.
        ber_interval: the same, widened for bit errors that come in the same symbol.
    """

    symbols: int
    symbol_errors: Tensor
    bit_errors: Tensor
    ser: Tensor
    ber: Tensor
    ser_interval: Tensor
    ber_interval: Tensor


def interval(errors: Tensor, trials: Tensor | float, confidence: float = 0.95) -> Tensor:
    """The Clopper-Pearson interval ``[..., 2]`` of a rate."""
    from scipy.special import betaincinv

    k, rest, tail = errors.cpu().double(), (trials - errors).cpu().double(), (1 - confidence) / 2
    low = torch.as_tensor(betaincinv(k.numpy(), rest.numpy() + 1, tail), device=k.device).where(k > 0, 0)
    high = torch.as_tensor(betaincinv(k.numpy() + 1, rest.numpy(), 1 - tail), device=k.device).where(rest > 0, 1)
    return torch.stack([low, high], -1)


@contextmanager
def evaluating(receiver: Any) -> Iterator[None]:
    """Put a module, or the one behind a method or a partial, in evaluation mode, and restore each of its parts."""
    owners = (
        [receiver.func, *receiver.args, *receiver.keywords.values()] if isinstance(receiver, partial) else [receiver]
    )
    modules = [m for m in (getattr(owner, "__self__", owner) for owner in owners) if isinstance(m, torch.nn.Module)]
    modes = [(part, part.training) for module in modules for part in module.modules()]
    try:
        for module in modules:
            module.eval()
        yield
    finally:
        for part, training in modes:
            part.training = training


def _decisions(estimates: Any, sent: Tensor, order: int) -> Tensor:
    """The labels of what a receiver returned for the symbols ``sent``."""
    name = "the receiver's result"
    estimates = _checks.complex_tensor(name, estimates, "", sent)
    if estimates.shape != sent.shape:
        raise ValueError(f"{name} must have the shape [..., T, K] = {list(sent.shape)}; got {list(estimates.shape)}")
    _checks.finite(name, estimates)
    return qam_labels(estimates, order)


@eager
@torch.no_grad()
def simulate_link(
    h: Tensor,
    csi: CSI,
    power: Values,
    noise_power: Values,
    receiver: str | Callable[[Tensor, CSI, Tensor, Tensor], Tensor] = "bmmse",
    *,
    qam_order: int = 16,
    min_errors: int = 100,
    max_symbols: int = 1_000_000,
    confidence: float = 0.95,
    generator: torch.Generator | None = None,
) -> ErrorRates:
    """Send QAM over the true channel ``h``, through noise, dither and the ADCs of ``csi``, and detect it with ``csi``.

    Blocks of bounded size are sent until every UE of every problem has made ``min_errors`` symbol errors
    or sent ``max_symbols``. ``receiver`` is ``"bmmse"``, ``"bmrc"``, or any
    ``receiver(r, csi, power, noise_power)`` that returns complex estimates ``[..., T, K]``. A module runs in
    evaluation mode, and gets its mode back. Results are on the CPU.

    Example:
        >>> h = torch.ones(1, 1, 1, dtype=torch.complex64)  # QPSK at 0 dB: BER = Q(1) = 0.159
        >>> rates = td.functional.simulate_link(h, td.CSI(h), 1.0, 1.0, qam_order=4, min_errors=20_000)
        >>> round(rates.ber.item(), 2)
        0.16
    """
    power, noise, batch = operating_point(csi, power, noise_power)
    h, qam_order = _checks.complex_tensor("h", h, "B, M, K").to(csi.h.device), checked_order(qam_order)
    require_csi(csi, h)
    min_errors, max_symbols = (
        _checks.count("min_errors", min_errors),
        _checks.count("max_symbols", max_symbols),
    )
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1; got {confidence}")
    if isinstance(receiver, type) or not (isinstance(receiver, str) or callable(receiver)):
        raise ValueError(f"receiver must be a name, a function or an instance of a module; got {receiver!r:.80}")
    if getattr(receiver, "qam_order", qam_order) != qam_order:
        raise ValueError(f"the receiver was made for another constellation than qam_order={qam_order}")
    batch, ues = _checks.batch_shape(h=h.shape[:-3], csi=batch), h.shape[-1]
    points, bits = qam_constellation(qam_order, h.dtype, h.device), label_bits(qam_order, h.device)
    if isinstance(receiver, str):  # The weights are found once, not for each block.
        weights = unbiased_weights(csi, power, noise, receiver).conj()
        receiver = lambda r, *_: r.flatten(-2).to(weights) @ weights  # noqa: E731
    largest = max(1, _BLOCK // max(1, math.prod(batch) * max(h.shape[-3] * h.shape[-2], ues)))
    counts, sent = torch.zeros(3, *batch, ues, dtype=torch.long, device=h.device), 0
    while sent < max_symbols and (sent == 0 or (counts[0] < min_errors).any()):
        size = min(largest, max_symbols - sent, max(1024, sent))
        labels = random_labels((*batch, size, ues), qam_order, h.device, generator)
        symbols = points[labels]
        r = uplink(symbols, h, power, noise, generator=generator, csi=csi)
        with evaluating(receiver):
            wrong = bits.sum(-1)[_decisions(receiver(r, csi, power, noise), symbols, qam_order) ^ labels]
        counts += torch.stack([wrong > 0, wrong, wrong * wrong]).sum(-2)
        sent += size
    symbol_errors, bit_errors, squares = counts.cpu()
    cluster = (squares.double() / bit_errors.clamp(min=1)).clamp(min=1)
    total = sent * bits.shape[-1]
    return ErrorRates(
        sent, symbol_errors, bit_errors, symbol_errors.double() / sent, bit_errors.double() / total,
        interval(symbol_errors, sent, confidence), interval(bit_errors / cluster, total / cluster, confidence),
    )  # fmt: skip
