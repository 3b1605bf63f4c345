"""The SINDR with its whole Jacobian, for the solvers."""

import torch
from torch import Tensor

from .. import kernels
from ._csi import CSI
from ._decomposition import engine_point

# A solver's own tolerances need no more than this of a double-precision SINDR.
_DOUBLE_TOLERANCE = 1e-11


class Evaluator:
    """Evaluates members of a CSI that has one batch axis, again and again. Nothing here has a gradient.

    Points and results are float64 tensors on the host, and only they cross to the channel's device and back.
    """

    def __init__(self, csi: CSI, receiver: str) -> None:
        self.setup = kernels.Setup(csi.adc._law, "auto", csi.h.dtype == torch.complex64)
        self.tolerance = kernels.limits.tolerance(True) if self.setup.single else _DOUBLE_TOLERANCE
        self.mmse, ones = receiver == "bmmse", csi.h.real.new_ones(1)
        self.h, self.error, _, _ = engine_point(csi, ones, ones, csi.batch_shape).widened()

    def __call__(
        self, index: Tensor, power: Tensor, noise: Tensor, warm: Tensor | None = None, jacobian: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The SINDR of members ``index``, a ``warm`` start for points nearby, and, if asked, the Jacobian
        ``[., K, K + B]`` of its logarithm by those of the powers and the noise."""
        both = torch.cat([power, noise], -1)
        sent = (
            both.to(self.h.real.dtype)
            .to(self.h.device, non_blocking=True)
            .split([power.shape[-1], noise.shape[-1]], -1)
        )
        point = kernels.Point(self.h[index], self.error[index], *sent)
        found = kernels.sindr.evaluate(point, self.setup, self.mmse, self.tolerance, warm if self.mmse else None)
        if not jacobian:
            sindr = found.sindr.cpu().double()
            return sindr, found.warm, sindr
        scale = found.sindr.reciprocal().where(found.sindr > 0, 0)
        slope = kernels.sindr.jacobian(point, self.setup, self.mmse, found, scale)
        back = torch.cat([found.sindr.unsqueeze(-1), slope], -1).cpu().double()
        return back[..., 0], found.warm, back[..., 1:] * both.unsqueeze(-2)
