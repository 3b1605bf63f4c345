"""The Bussgang model at one operating point, over whichever engine suits it."""

import math

import torch
from torch import Tensor

from .. import _checks
from .._checks import Values
from ..kernels import operator
from ..kernels.backends import dense
from ._csi import CSI, operating_point

RECEIVERS = ("bmrc", "bmmse")
FUSED_DEVICES: tuple[str, ...] = ("cpu",)


def pick_engine(csi: CSI, engine: str) -> str:
    engine = _checks.choice("engine", engine, ("auto", "fused", "tiles", "dense"))
    on_cpu = csi.h.device.type in FUSED_DEVICES
    if engine == "auto":
        return "dense" if csi.error_cov is not None else "fused" if on_cpu else "tiles"
    if csi.error_cov is not None and engine != "dense":
        raise ValueError(f'engine="{engine}" handles white estimation error only; error_cov needs "dense"')
    if engine == "fused" and not on_cpu:
        raise ValueError(f'engine="fused" runs on the CPU; the channel is on {csi.h.device}')
    return engine


def widest(x: Tensor) -> torch.dtype:
    """The widest real dtype on the device of ``x``."""
    return torch.float32 if x.device.type == "mps" else torch.float64


def safe_sqrt(x: Tensor) -> Tensor:
    """The square root, with gradient 0 where it would be infinite."""
    return x.where(x != 0, 1).sqrt().where(x != 0, 0)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """``top / bottom``, and 0 where ``bottom`` is 0."""
    return (top / bottom.where(bottom != 0, 1)).where(bottom != 0, 0)


class Model:
    """Work of order N K is done in double precision whatever the input's, since it costs little.

    Attributes:
        level: ``[..., B, M]`` input power of each antenna, the diagonal of ``C_y``.
        channel: ``[..., N, K]`` the channel divided by the root of that.
    """

    def __init__(self, csi: CSI, power: Values, noise_power: Values, engine: str = "auto") -> None:
        power, noise, self.batch = operating_point(csi, power, noise_power)
        self.engine, self.dtype = pick_engine(csi, engine), csi.h.dtype
        _checks.fits("this batch", 96 * math.prod((*self.batch, *csi.h.shape[-3:])), csi.h.device)
        real = widest(csi.h)
        h = csi.h.to(_checks.complex_dtype(real))
        self.power = power.to(real).expand(*self.batch, -1)
        self.error: Tensor | None = None
        if csi.error_cov is None:
            error_level = (csi._white_error() * self.power.unsqueeze(-2)).sum(-1, keepdim=True)
        else:
            self.error = (csi.error_cov * self.power[..., None, :, None, None]).sum(-3)
            error_level = self.error.real.diagonal(dim1=-2, dim2=-1)
        signal = ((h.conj() * h).real * self.power[..., None, None, :]).sum(-1)
        self.level = signal + error_level + noise.unsqueeze(-1)
        self.channel = (h * self.level.rsqrt().unsqueeze(-1)).flatten(-3, -2)
        self._matrix: Tensor | None = None

    def correlation(self) -> Tensor:
        """``[..., N, N]`` correlation coefficients of the ADC inputs, right off the diagonal only."""
        dense.check_size(self.batch, self.channel.shape[-2], self.channel.device)
        x = (self.channel * self.power.unsqueeze(-2)) @ self.channel.mH
        if self.error is None:
            return x
        scale = self.level.rsqrt()
        blocks = self.error * (scale.unsqueeze(-1) * scale.unsqueeze(-2))
        return x + torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).reshape(x.shape)

    def matrix(self) -> Tensor:
        if self._matrix is None:
            self._matrix = dense.arcsine_law(self.correlation())
        return self._matrix

    def _operator(self, function: type[torch.autograd.Function], x: Tensor) -> Tensor:
        batch = x.shape[:-2]
        channel, power = self.channel.expand(*batch, -1, -1), self.power.expand(*batch, -1)
        return function.apply(channel, power, self.dtype == torch.complex64, self.engine == "fused", x)

    def apply(self, w: Tensor) -> Tensor:
        """``C_r w``; ``w`` has all the batch axes."""
        return self.matrix() @ w if self.engine == "dense" else self._operator(operator.Apply, w)

    def combiner(self, receiver: str) -> Tensor:
        """``[..., N, K]`` weights of a receiver, up to a positive factor per UE."""
        if receiver == "bmrc":
            return self.channel
        if self.engine == "dense":
            return dense.solve(self.matrix(), self.channel)
        return self._operator(operator.Solve, self.channel)
