"""Square QAM with the Gray labels of 3GPP TS 38.211, section 5.1. A label's first bit is its highest."""

import math

import torch
from torch import Tensor

from .. import _checks
from .._checks import Values


def bits_per_symbol(order: int) -> int:
    if order not in (4, 16, 64):
        raise ValueError(f"qam_order must be 4, 16 or 64; got {order!r}")
    return int(order).bit_length() - 1


def _points(order: int) -> list[complex]:
    def amplitude(bits: str) -> int:
        return (1 - 2 * int(bits[0])) * (2 ** len(bits[1:]) - amplitude(bits[1:])) if bits else 0

    labels = (format(label, f"0{bits_per_symbol(order)}b") for label in range(order))
    return [complex(amplitude(bits[::2]), amplitude(bits[1::2])) for bits in labels]


def spacing(order: int) -> float:
    """Distance between neighbouring levels of an axis."""
    return math.sqrt(6 / (order - 1))


def levels(order: int, like: Tensor) -> Tensor:
    """The levels of one axis, rising."""
    side = 2 ** (bits_per_symbol(order) // 2)
    return (torch.arange(side, dtype=_checks.real_dtype(like), device=like.device) - (side - 1) / 2) * spacing(order)


def level_index(x: Tensor, order: int) -> Tensor:
    """Index of the level nearest to each real number."""
    side = 2 ** (bits_per_symbol(order) // 2)
    return (x / spacing(order) + side / 2).floor().clamp(0, side - 1).long()


def label_bits(order: int, device: torch.device) -> Tensor:
    """``[order, bits]`` booleans."""
    shifts = torch.arange(bits_per_symbol(order) - 1, -1, -1, device=device)
    return (torch.arange(order, device=device).unsqueeze(-1) >> shifts & 1).bool()


def qam_constellation(
    qam_order: int = 16, dtype: torch.dtype = torch.complex64, device: torch.device | str | None = None
) -> Tensor:
    """The ``[qam_order]`` points, of unit mean power, indexed by label. The order is 4, 16 or 64.

    Example:
        >>> td.functional.qam_constellation(16)[0b0011] * 10**0.5
        tensor(3.+3.j)
    """
    bits_per_symbol(qam_order)
    return torch.tensor([x * spacing(qam_order) / 2 for x in _points(qam_order)], dtype=dtype, device=device)


def qam_labels(estimates: Tensor, qam_order: int = 16) -> Tensor:
    """The label of the point nearest to each complex estimate.

    Example:
        >>> td.functional.qam_labels(torch.tensor([0.9 + 1.1j]), 16)
        tensor([3])
    """
    _checks.finite("estimates", _checks.complex_tensor("estimates", estimates, ""))
    side, points = 2 ** (bits_per_symbol(qam_order) // 2), _points(qam_order)
    table = sorted(range(qam_order), key=lambda label: (points[label].real, points[label].imag))
    cell = side * level_index(estimates.real, qam_order) + level_index(estimates.imag, qam_order)
    return torch.tensor(table, device=estimates.device)[cell]


def qam_llr(estimates: Tensor, sindr: Values, qam_order: int = 16) -> Tensor:
    """Bit LLRs ``ln P(1) / P(0)``, ``[..., T, K, bits]``, of unbiased estimates ``[..., T, K]``.

    The estimates' error is taken as Gaussian with variance ``1 / sindr``, ``[..., K]``.

    Example:
        >>> td.functional.qam_llr(torch.tensor([[0.5 - 0.5j]]), 2.0, qam_order=4)
        tensor([[[-2.8284,  2.8284]]])
    """
    _checks.finite("estimates", _checks.complex_tensor("estimates", estimates, "T, K"))
    precision = _checks.real_tensor("sindr", sindr, estimates, K=estimates.shape[-1])
    _checks.nonnegative("sindr", precision)
    offset = estimates.unsqueeze(-1) - qam_constellation(qam_order, estimates.dtype, estimates.device)
    score = -(offset.conj() * offset).real * precision[..., None, :, None]
    by_bit = label_bits(qam_order, estimates.device).T.int().argsort(stable=True)
    zero, one = score[..., by_bit].unflatten(-1, (2, -1)).logsumexp(-1).unbind(-1)
    return one - zero
