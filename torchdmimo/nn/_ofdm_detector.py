"""The likelihood detector for OFDM."""

import torch
from torch import Tensor, nn

from .. import _checks, functional
from .._checks import Values
from ..functional.internal import CSI, Beliefs, checked_order, ofdm_beliefs
from ..kernels import eager


class OFDMDetector(nn.Module):
    """Likelihood ascent over a whole OFDM symbol, by FFTs, for any ADC.

    The ADCs couple all subcarriers, so it detects them together. Each of its ``steps`` follows the slope of the
    outputs' exact log-likelihood, and takes its length from the curvature, as in expectation propagation: there is no
    step size. The first step is a linear receiver. Called as any receiver, with ``r [..., T, fft_size, B, M]``, it
    returns constellation points ``[..., T, S, K]``. It has no gradient.

    Example:
        >>> ofdm, rng = td.OFDM(8, range(4)), torch.Generator()
        >>> h = td.channels.tapped_delay(torch.ones(1, 1), 64, ofdm, taps=2, generator=rng)
        >>> r = td.functional.uplink(td.functional.qam_constellation(4).view(1, 4, 1), h, 1.0, 1.0, ofdm=ofdm)
        >>> td.functional.qam_labels(td.nn.OFDMDetector(4)(r, td.CSI(h, ofdm=ofdm), 1.0, 1.0), 4).flatten()
        tensor([0, 1, 2, 3])
    """

    def __init__(self, qam_order: int = 16, *, steps: int = 12) -> None:
        super().__init__()
        self.qam_order, self.steps = checked_order(qam_order), _checks.count("steps", steps)

    @eager
    @torch.no_grad()
    def _beliefs(self, r: Tensor, csi: CSI, power: Values, noise_power: Values) -> Beliefs:
        return ofdm_beliefs(r, csi, power, noise_power, self.qam_order, self.steps)

    def forward(self, r: Tensor, csi: CSI, power: Values, noise_power: Values) -> Tensor:
        estimates = self._beliefs(r, csi, power, noise_power).estimates
        points = functional.qam_constellation(self.qam_order, estimates.dtype, estimates.device)
        return points[functional.qam_labels(estimates, self.qam_order)]

    def llr(self, r: Tensor, csi: CSI, power: Values, noise_power: Values) -> Tensor:
        """Bit LLRs ``ln P(1) / P(0)``, ``[..., T, S, K, bits]``."""
        estimates, precision = self._beliefs(r, csi, power, noise_power)
        return functional.qam_llr(estimates.unsqueeze(-2), precision, self.qam_order).squeeze(-3)
