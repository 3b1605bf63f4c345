"""Second-order statistics of the ADC outputs."""

import math

import torch
from torch import Tensor

from .. import _checks
from .._checks import Values
from ..kernels.layout import LAW
from ._csi import CSI
from ._model import Model


def bussgang_gain(csi: CSI, power: Values, noise_power: Values) -> Tensor:
    """The diagonal ``[..., B, M]`` of ``A = sqrt(2/pi) Diag(C_y)^(-1/2)``, in ``r = A y + q``.

    Example:
        >>> td.functional.bussgang_gain(td.CSI(torch.ones(1, 2, 1, dtype=torch.complex64)), 3.0, 1.0)
        tensor([[0.3989, 0.3989]])
    """
    return (math.sqrt(LAW) * Model(csi, power, noise_power).level.rsqrt()).to(_checks.real_dtype(csi.h))


def quantized_covariance(csi: CSI, power: Values, noise_power: Values) -> Tensor:
    """``C_r = (2/pi) (asin Re + j asin Im)`` of the inputs' correlation coefficients, ``[..., N, N]``.

    Antennas are stacked RRH by RRH. This forms the matrix, which :func:`sindr` and the receivers avoid.

    Example:
        >>> td.functional.quantized_covariance(td.CSI(torch.ones(1, 2, 1, dtype=torch.complex64)), 1.0, 1.0).real
        tensor([[1.0000, 0.3333],
                [0.3333, 1.0000]])
    """
    return Model(csi, power, noise_power).matrix().to(csi.h.dtype)


def distortion_covariance(csi: CSI, power: Values, noise_power: Values) -> Tensor:
    """``C_q = C_r - A C_y A``, the covariance ``[..., N, N]`` of the quantisation distortion.

    Example:
        >>> td.functional.distortion_covariance(td.CSI(torch.ones(1, 1, 1, dtype=torch.complex64)), 1.0, 1.0)
        tensor([[0.3634+0.j]])
    """
    model = Model(csi, power, noise_power)
    correlation = model.correlation()
    eye = torch.eye(correlation.shape[-1], dtype=torch.bool, device=correlation.device)
    return (model.matrix() - LAW * correlation.where(~eye, 1)).to(csi.h.dtype)
