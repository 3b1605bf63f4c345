"""The dense twin: ``C_r`` of each subcarrier as a matrix, in plain differentiable torch."""

from torch import Tensor

from ..backends import dense
from ..inputs import inner, off_diagonal
from ..laws.law import Law
from .band import Band
from .spectra import Spectra


class Dense:
    """It has the methods of the matrix-free operator, and derivatives of any order.

    Attributes:
        crossed: ``[..., S, N, N]`` the distortion's covariance, less its diagonal.
    """

    def __init__(self, spectra: Spectra, law: Law, band: Band) -> None:
        basis, weight, diagonal, blocks = spectra
        dense.check_size((*weight.shape[:-1], band.fft_size), basis.shape[-2], law, basis.device)
        gain = law.spread("gain", basis, spectra.antennas)
        self.signal, self.weight = gain * basis, weight[..., None, None, :]
        error = dense.block_diagonal(blocks).unsqueeze(-3) if spectra.has_blocks else 0
        lags = band.to_time(off_diagonal((basis * self.weight) @ basis.mH) + error, -3)
        self.crossed = band.to_subcarriers(law.residual(lags, law.pairs(basis, spectra.antennas)), -3)
        self._disturbance = self.crossed + gain**2 * error + diagonal.squeeze(-1).diag_embed()

    def matrix(self) -> Tensor:
        """``C_r``."""
        return self._disturbance + (self.signal * self.weight) @ self.signal.mH

    def output(self, w: Tensor) -> Tensor:
        """``w^H (C_r less its signal) w`` for each column, ``[..., S, 1, K]``."""
        return inner(w, self._disturbance @ w)

    def combiner(self) -> Tensor:
        """``C_r^-1 (gain basis)``."""
        return dense.solve(self.matrix(), self.signal)

    def optimum(self) -> tuple[Tensor, Tensor]:
        """The combiner and its output."""
        w = self.combiner()
        return w, self.output(w)
