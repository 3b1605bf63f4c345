"""Positions, in metres with the height last, and the large-scale gains between them."""

import math

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from ..functional.internal import gaussian
from ..kernels import widest


def _at_height(x: Tensor, y: Tensor, height: float) -> Tensor:
    return torch.stack([x, y, torch.full_like(x, height)], -1)


def rrh_grid(rrhs: int = 4, spacing: float = 100.0, height: float = 5.0) -> Tensor:
    """``[B, 3]`` RRHs that fill a square grid row by row, from the reference RRH at the origin.

    Example:
        >>> td.channels.rrh_grid(2)
        tensor([[  0.,   0.,   5.],
                [100.,   0.,   5.]])
    """
    rrhs = _checks.count("rrhs", rrhs)
    index, side = torch.arange(rrhs), math.isqrt(rrhs - 1) + 1
    return _at_height(index % side * float(spacing), index // side * float(spacing), height)


def square_cluster(side: float = 10.0, distance: float = 0.0) -> Tensor:
    """``[4, 3]`` UEs on the corners of a square (the paper's b), whose nearest corner is ``distance``
    (d_ref) along the diagonal from the reference RRH.

    Example:
        >>> td.channels.square_cluster()[3]
        tensor([10., 10.,  0.])
    """
    corners = rrh_grid(4, side) + distance / math.sqrt(2)
    return _at_height(corners[:, 0], corners[:, 1], 0.0)


def circle_cluster(ues: int, radius: float = 10.0, distance: float = 0.0) -> Tensor:
    """``[K, 3]`` UEs evenly spaced on a circle; the first is ``distance`` along the diagonal from the
    reference RRH.

    Example:
        >>> td.channels.circle_cluster(2).norm(dim=-1).round()
        tensor([ 0., 20.])
    """
    angle = math.pi * (1.25 + 2 * torch.arange(_checks.count("ues", ues)) / ues)
    centre = (distance + radius) / math.sqrt(2)
    return _at_height(centre + radius * angle.cos(), centre + radius * angle.sin(), 0.0)


def random_drop(
    count: int,
    side: float = 100.0,
    height: float = 0.0,
    *,
    batch: tuple[int, ...] = (),
    generator: torch.Generator,
) -> Tensor:
    """``[*batch, count, 3]`` positions uniform over the square from the origin to ``(side, side)``.

    Example:
        >>> td.channels.random_drop(4, batch=(10,), generator=torch.Generator()).shape
        torch.Size([10, 4, 3])
    """
    sizes = [_checks.count("batch", size, 0) for size in (batch if np.ndim(batch) else [batch])]
    device = _checks.generator_device(generator, torch.get_default_device())
    x, y = side * torch.rand(2, *sizes, _checks.count("count", count), generator=generator, device=device)
    return _at_height(x, y, height)


def offsets(rrh_positions: Tensor, ue_positions: Tensor) -> Tensor:
    """``[..., B, K, 3]`` vectors from the RRHs to the UEs."""
    rrh, ue = _checks.real_tensor("rrh_positions", rrh_positions), _checks.real_tensor("ue_positions", ue_positions)
    for name, x in (("rrh_positions", rrh), ("ue_positions", ue)):
        if x.ndim < 2 or x.shape[-1] != 3:
            raise ValueError(f"{name} must have shape [..., count, 3]; got {list(x.shape)}")
        _checks.finite(name, x)
    _checks.batch_shape(rrh_positions=rrh.shape[:-2], ue_positions=ue.shape[:-2])
    device = ue.device if rrh.is_cpu else rrh.device
    offset = ue.to(device).unsqueeze(-3) - rrh.to(device).unsqueeze(-2)
    _checks.nonnegative("the distance from an RRH to a UE", offset.norm(dim=-1), strict=True)
    return offset


def path_gain(
    rrh_positions: Tensor, ue_positions: Tensor, reference_db: float = -61.0, exponent: float = 3.0
) -> Tensor:
    """Linear gains ``[..., B, K]`` of ``reference_db - 10 exponent log10(distance)`` dB; the defaults are
    the paper's, at 28 GHz.

    Example:
        >>> td.linear_to_db(td.channels.path_gain(torch.tensor([[0.0, 0, 10]]), torch.zeros(1, 3)))
        tensor([[-91.]])
    """
    distance = offsets(rrh_positions, ue_positions).norm(dim=-1)
    return (10 ** (reference_db / 10) * distance.to(widest(distance)) ** -exponent).to(distance.dtype)


def shadowing(gain: Tensor, std_db: float, *, generator: torch.Generator) -> Tensor:
    """``gain`` times log-normal shadowing, independent between links.

    Example:
        >>> td.channels.shadowing(torch.ones(2, 3), 8.0, generator=torch.Generator()).shape
        torch.Size([2, 3])
    """
    gain = _checks.real_tensor("gain", gain)
    _checks.nonnegative("gain", gain)
    _checks.nonnegative("std_db", torch.tensor(float(std_db)))
    return gain * 10 ** (std_db / 10 * gaussian(gain.shape, gain.dtype, gain.device, generator))


def arrival_angle(rrh_positions: Tensor, ue_positions: Tensor) -> Tensor:
    """``[..., B, K]`` angles in radians from the broadside of linear arrays that lie along the y axis.

    Example:
        >>> td.channels.arrival_angle(torch.zeros(1, 3), torch.tensor([[1.0, 1, 0]])).rad2deg()
        tensor([[45.]])
    """
    offset = offsets(rrh_positions, ue_positions)
    return torch.atan2(offset[..., 1], offset[..., ::2].norm(dim=-1))
