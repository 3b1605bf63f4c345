"""The Bussgang decomposition at one operating point, on whichever engine is asked for."""

import math

import torch
from torch import Tensor

from .. import _checks, kernels
from .._checks import Values
from ._csi import CSI, operating_point

RECEIVERS = ("bmrc", "bmmse")


def engine_point(csi: CSI, power: Tensor, noise: Tensor, batch: tuple[int, ...]) -> kernels.Point:
    point = kernels.Point(csi.h, csi._white_error() if csi.error_cov is None else csi.error_cov, power, noise)
    return point.map(lambda x, axes: x if x.shape[:-axes] == batch else x.expand(*batch, *x.shape[-axes:]))


class Decomposition:
    """``r = A y + q``, in the widest precision.

    Attributes:
        gain: ``[..., B, M]`` the diagonal of ``A``.
        channel: ``[..., N, K]`` the product ``A h``.
    """

    def __init__(self, csi: CSI, power: Values, noise_power: Values, engine: str = "auto") -> None:
        power, noise, self.batch = operating_point(csi, power, noise_power)
        self.engine, self.single = kernels.check_engine(engine, csi.h.device), csi.h.dtype == torch.complex64
        _checks.fits("this batch", 96 * math.prod((*self.batch, *csi.h.shape[-3:])), csi.h.device)
        self.law, self.normalised = csi.adc._law, kernels.Normalised(engine_point(csi, power, noise, self.batch))
        h, _, self.power, _ = self.normalised.point
        self.gain = self.law.spread("gain", h) * self.normalised.scale.squeeze(-1)
        self.channel = (h * self.gain.unsqueeze(-1)).flatten(-3, -2)
        self._operator: kernels.MatrixFree | kernels.dense.Covariance | None = None

    def dense(self) -> kernels.dense.Covariance:
        return kernels.dense.Covariance(self.normalised.inputs, self.law)

    def operator(self) -> kernels.MatrixFree | kernels.dense.Covariance:
        if self._operator is None and self.engine == "dense":
            self._operator = self.dense()
        elif self._operator is None:
            self._operator = kernels.MatrixFree(self.normalised.inputs, self.law, self.engine, self.single)
        return self._operator

    def combiner(self, receiver: str) -> Tensor:
        """``[..., N, K]``: ``A h`` for BMRC, and ``C_r^-1 A h`` for BMMSE."""
        return self.channel if receiver == "bmrc" else self.operator().combiner() * self.normalised.norm
