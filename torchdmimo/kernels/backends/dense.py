"""The dense twin: ``C_r`` as a matrix, in plain differentiable torch."""

import math

import torch
from torch import Tensor

from ... import _checks
from ..layout import LAW


def check_size(batch: tuple[int, ...], size: int, device: torch.device) -> None:
    count = math.prod(batch)
    _checks.fits(f"the dense engine, on {count} matrices of {size} x {size},", 6 * 16 * count * size**2, device)


def arcsine_law(correlation: Tensor) -> Tensor:
    """``C_r`` from the inputs' correlation coefficients ``[..., N, N]``, whose diagonal is not read."""
    eye = torch.eye(correlation.shape[-1], dtype=correlation.real.dtype, device=correlation.device)
    # The arcsine's slope at 1 is infinite, so the diagonal goes before it and not after.
    edge = 1 - torch.finfo(eye.dtype).eps / 2
    parts = torch.view_as_real(correlation * (1 - eye)).clamp(-edge, edge)
    return torch.view_as_complex(LAW * parts.asin()) + eye


def covariance(basis: Tensor, weight: Tensor) -> Tensor:
    check_size(basis.shape[:-2], basis.shape[-2], basis.device)
    return arcsine_law((basis * weight.unsqueeze(-2)) @ basis.mH)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    factor, info = torch.linalg.cholesky_ex(matrix)
    failed = _checks.readable(info)
    if failed is not None and failed.any():
        raise ValueError("the ADC outputs' covariance is singular: noise_power is too small beside the signal")
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True).where(info[..., None, None] == 0, math.nan)
