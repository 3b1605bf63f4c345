"""From a wideband network to the ADCs' inputs after gain control. Autograd sees through all of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import Point, off_diagonal, square
from ..laws.law import Law
from .band import Band


class Spectra(NamedTuple):
    """On a used subcarrier, the inputs' covariance is ``basis diag(weight) basis^H + blocks`` off the diagonal.

    Attributes:
        basis: ``[..., S, N, K]``.
        weight: ``[..., K]``.
        diagonal: ``[..., S, N, 1]`` each output's noise, estimation error and distortion.
        blocks: ``[..., B, M, M]`` a correlated error, less its diagonal; ``[..., B, 0, 0]`` for a white one.
    """

    basis: Tensor
    weight: Tensor
    diagonal: Tensor
    blocks: Tensor

    @property
    def antennas(self) -> int:
        return self.basis.shape[-2] // self.blocks.shape[-3]

    @property
    def has_blocks(self) -> bool:
        return self.blocks.shape[-1] > 0


def _own_distortion(spectrum: Tensor, law: Law, band: Band) -> Tensor:
    """``[..., S, B, M]`` from each input's spectrum less the noise, which alone has no lag but 0."""
    flat = law.spread("distortion", spectrum) + torch.zeros_like(spectrum)
    if not law.correlated:
        return flat
    lags = band.to_time(spectrum.movedim(-3, -1) + 0j, -1)
    later = law.residual(torch.nn.functional.pad(lags[..., 1:], (1, 0)), law.own_pairs(spectrum))
    return flat + band.to_subcarriers(later, -1).real.movedim(-1, -3)


class Normalised:
    """A point whose channel is ``[..., S, B, M, K]``, in the widest precision and with all its batch axes.

    Attributes:
        scale: ``[..., B, M]`` what gain control multiplies each input by.
        norm: ``[..., 1, 1, K]`` with ``scale h = norm basis``. It cancels, so it counts as a constant.
        distortion: ``[..., S, N, 1]`` the diagonal of ``C_q``.
    """

    def __init__(self, point: Point, law: Law, band: Band) -> None:
        self.point = h, error, power, noise = point.widened()
        strength = square(h)
        if error.is_complex():
            summed = (error * power[..., None, :, None, None]).sum(-3)
            unknown = summed.real.diagonal(dim1=-2, dim2=-1)
        else:
            unknown = (error * power.unsqueeze(-2)).sum(-1, keepdim=True)
        spectrum = (strength * power[..., None, None, None, :]).sum(-1) + unknown.unsqueeze(-3)
        level = spectrum.mean(-3) + noise.unsqueeze(-1)
        self.scale = level.rsqrt()
        energy = (strength.detach().mean(-4) / level.detach().unsqueeze(-1)).sum((-3, -2))
        energy = energy.masked_fill(energy == 0, 1)
        self.norm = energy.sqrt()[..., None, None, :]
        if error.is_complex():
            blocks = off_diagonal(summed * (band.boost * self.scale.unsqueeze(-1) * self.scale.unsqueeze(-2)))
        else:
            blocks = h.new_empty(*level.shape[:-1], 0, 0)
        own = _own_distortion(spectrum * (band.boost / level).unsqueeze(-3), law, band)
        white = law.spread("gain", h) ** 2 * (band.boost * unknown + noise.unsqueeze(-1)) / level
        self.distortion = own.flatten(-2).unsqueeze(-1)
        diagonal = self.distortion + white.flatten(-2)[..., None, :, None]
        basis = h.flatten(-3, -2) * (self.scale.flatten(-2)[..., None, :, None] / self.norm)
        self.spectra = Spectra(basis, band.boost * power * energy, diagonal, blocks)
