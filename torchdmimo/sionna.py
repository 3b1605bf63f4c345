"""Glue for Sionna 2. It only moves axes, and never imports Sionna, which reseeds torch when imported.

Sionna's receivers are the RRHs and its transmitters the UEs. QAM labels already agree.
Channels may be tensors, NumPy arrays, or Sionna RT's pairs of real and imaginary parts.
"""

from typing import Any

import torch
from torch import Tensor

from . import _checks, functional
from ._checks import Values
from .functional.internal import CSI, bits_per_symbol

__all__ = ["equalize", "from_cir", "from_flat", "from_ofdm", "llr"]


def _complex(name: str, x: Any, axes: str = "") -> Tensor:
    """Sionna RT gives a complex array, or by default a pair of its real and imaginary parts."""
    if isinstance(x, tuple | list) and len(x) == 2:
        real, imag = (_checks.tensor(name, part) for part in x)
        if real.shape != imag.shape or real.is_complex() != imag.is_complex():
            raise ValueError(f"{name} is a pair, but not of real and imaginary parts; of (a, tau), pass a alone")
        x = torch.stack([real, imag]) if real.is_complex() else real + 1j * imag
    return _checks.complex_tensor(name, x, axes)


def _links(name: str, values: Any, last: str, ue_antenna: int | None) -> Tensor:
    x = _complex(name, values)
    if x.ndim not in (6, 7):
        axes = f"num_rx, num_rx_ant, num_tx, num_tx_ant, {last}"
        raise ValueError(f"{name} must have shape [batch, {axes}], with or without batch; got {list(x.shape)}")
    if (ue_antenna is None and x.shape[-3] > 1) or _checks.count("ue_antenna", ue_antenna or 0, 0) >= x.shape[-3]:
        raise ValueError(f"{name} has {x.shape[-3]} antennas per UE, and the model has one; pass ue_antenna to pick it")
    return x[..., ue_antenna or 0, :, :].movedim((-2, -1), (-5, -4))


def from_ofdm(h_freq: Any, ue_antenna: int | None = None) -> Tensor:
    """``[batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier]`` to ``[batch, symbol, subcarrier, B, M, K]``.

    Each subcarrier becomes a narrowband link of its own; the ADCs do not act on an OFDM waveform.
    Sionna RT's ``paths.cfr()`` has no batch axis, and then neither has the result.

    Example:
        >>> td.sionna.from_ofdm(torch.ones(5, 2, 8, 3, 1, 14, 12, dtype=torch.complex64)).shape
        torch.Size([5, 14, 12, 2, 8, 3])
    """
    return _links("h_freq", h_freq, "num_ofdm_symbols, fft_size", ue_antenna)


def from_cir(a: Any, ue_antenna: int | None = None) -> Tensor:
    """Path coefficients ``[batch, rx, rx_ant, tx, tx_ant, path, time]`` to the narrowband channel at the
    carrier, ``[batch, time, B, M, K]``. Sionna RT's ``paths.cir()[0]`` has no batch axis, nor has its result.

    Example:
        >>> td.sionna.from_cir(torch.ones(5, 2, 8, 3, 1, 24, 1, dtype=torch.complex64)).shape
        torch.Size([5, 1, 2, 8, 3])
    """
    return _links("a", a, "num_paths, num_time_steps", ue_antenna).sum(-5)


def from_flat(h: Any, rrhs: int = 1) -> Tensor:
    """A flat-fading channel ``[..., rx_ant, tx_ant]``, stacked RRH by RRH, to ``[..., B, M, K]``.

    Example:
        >>> td.sionna.from_flat(torch.ones(5, 16, 3, dtype=torch.complex64), rrhs=2).shape
        torch.Size([5, 2, 8, 3])
    """
    h = _complex("h", h, "rx_ant, tx_ant")
    if h.shape[-2] % (rrhs := _checks.count("rrhs", rrhs)):
        raise ValueError(f"rrhs={rrhs} does not divide the {h.shape[-2]} antennas of h")
    return h.unflatten(-2, (rrhs, -1))


def equalize(r: Tensor, csi: CSI, power: Values, noise_power: Values, receiver: str = "bmmse") -> tuple[Tensor, Tensor]:
    """``(x_hat, no_eff)`` as Sionna's equalisers give them, ``[..., K, 1, T]``, with ``no_eff = 1 / SINDR``.

    Example:
        >>> csi = td.CSI(torch.ones(1, 1, 1, dtype=torch.complex64))
        >>> td.sionna.equalize(torch.ones(2, 1, 1, dtype=torch.complex64), csi, 1.0, 1.0)[1]
        tensor([[[2.1416, 2.1416]]])
    """
    x_hat = functional.estimate_symbols(r, csi, power, noise_power, receiver).mT.unsqueeze(-2)
    sindr = functional.sindr(csi, power, noise_power, receiver).clamp(min=torch.finfo(torch.float32).tiny ** 0.5)
    return x_hat, sindr.reciprocal()[..., None, None].expand(x_hat.shape)


def llr(
    r: Tensor, csi: CSI, power: Values, noise_power: Values, receiver: Any = "bmmse", qam_order: int = 16
) -> Tensor:
    """LLRs ``ln P(1) / P(0)`` as Sionna's decoders take them, ``[..., K, 1, T * bits]``.

    ``receiver`` is ``"bmmse"``, ``"bmrc"`` or an :class:`~torchdmimo.nn.MLDetector`.

    Example:
        >>> csi = td.CSI(torch.ones(1, 8, 3, dtype=torch.complex64))
        >>> td.sionna.llr(torch.ones(10, 1, 8, dtype=torch.complex64), csi, 1.0, 1.0).shape
        torch.Size([3, 1, 40])
    """
    if isinstance(receiver, str):
        estimates = functional.estimate_symbols(r, csi, power, noise_power, receiver)
        values = functional.qam_llr(estimates, functional.sindr(csi, power, noise_power, receiver), qam_order)
    elif hasattr(receiver, "llr") and getattr(receiver, "qam_order", None) == qam_order:
        r = _checks.complex_tensor("r", r, "T, B, M")
        values = _checks.real_tensor("the receiver's LLRs", receiver.llr(r, csi, power, noise_power))
        if values.shape[-3:] != (shape := (r.shape[-3], csi.h.shape[-1], bits_per_symbol(qam_order))):
            raise ValueError(f"the receiver's LLRs must end in [T, K, bits] = {list(shape)}; got {list(values.shape)}")
    else:
        raise ValueError(
            f'receiver must be "bmmse", "bmrc" or an MLDetector of qam_order={qam_order}; got {receiver!r}'
        )
    return values.transpose(-3, -2).flatten(-2).unsqueeze(-2)
