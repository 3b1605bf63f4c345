"""The exact likelihood of the ADC outputs, in real coordinates ``x = (Re d, Im d)``.

Each of the 2N sign bits has probability ``Phi(sign * (A x))``. The estimation error enters ``A`` as
further noise of each antenna, at the symbols' mean power.
"""

import math

import torch
from torch import Tensor

from .._checks import Values
from ._csi import CSI, operating_point
from ._model import safe_sqrt
from ._receivers import observations

# Below this margin erfc underflows in float32 soon, and the Mills ratio's series is exact to 1e-7.
_TAIL = -10.0


def probit_model(r: Tensor, csi: CSI, power: Values, noise_power: Values) -> tuple[Tensor, Tensor]:
    """The signs ``[..., T, 2N]`` and the matrix ``A [..., 2N, 2K]``, with the same batch axes."""
    power, noise, _ = operating_point(csi, power, noise_power)
    samples = observations(r, csi)
    if csi.error_cov is None:
        error = (csi._white_error() * power.unsqueeze(-2)).sum(-1, keepdim=True)
    else:
        error = (csi.error_cov.real.diagonal(dim1=-2, dim2=-1) * power[..., None, :, None]).sum(-2)
    scale = safe_sqrt(2 * power)[..., None, None, :] * (noise.unsqueeze(-1) + error).rsqrt().unsqueeze(-1)
    g = (csi.h * scale).flatten(-3, -2)
    # Rows alternate between real and imaginary parts, as the samples do in memory.
    matrix = torch.stack([torch.cat([g.real, -g.imag], -1), torch.cat([g.imag, g.real], -1)], -2).flatten(-3, -2)
    signs = torch.view_as_real(samples.resolve_conj()).flatten(-2) * math.sqrt(2)
    signs, _ = torch.broadcast_tensors(signs, matrix[..., :1, :1])
    return signs, matrix.expand(*signs.shape[:-2], -1, -1)


def tempered(matrix: Tensor, most: float) -> Tensor:
    """``A`` as if noise held every antenna's SNR to at most ``most``. Far above that the likelihood is flat
    between walls, and neither a gradient nor a curvature says where its peak is."""
    return matrix * (matrix.square().sum(-1, keepdim=True) / (2 * most)).clamp(min=1).rsqrt()


def to_complex(x: Tensor) -> Tensor:
    return torch.complex(*x.chunk(2, -1))


def _mills(z: Tensor) -> Tensor:
    """``-z Phi(z) / phi(z)`` in the lower tail."""
    u = z.square().reciprocal()
    return 1 - u * (1 - u * (3 - u * (15 - 105 * u)))


def log_cdf(z: Tensor) -> Tensor:
    """``log Phi(z)``. ``torch.special.log_ndtr`` gives the same, but is not vectorised on the CPU."""
    out = z.clamp(_TAIL, 8).mul_(-math.sqrt(0.5)).erfc_().mul_(0.5).log_()
    if z.numel() and z.min() < _TAIL:
        far = z < _TAIL
        tail = z[far]
        out[far] = (_mills(tail) / -tail).log() - (tail.square() + math.log(2 * math.pi)) / 2
    return out


def slope_and_curvature(z: Tensor) -> tuple[Tensor, Tensor]:
    """The first derivative of ``log Phi(z)`` and minus the second."""
    u = z.clamp(_TAIL, 8).mul_(-math.sqrt(0.5))
    slope = u.square().neg_().exp_().div_(u.erfc_()).mul_(math.sqrt(2 / math.pi))
    curvature = (z + slope).mul_(slope).clamp_(0, 1)
    if z.numel() and z.min() < _TAIL:
        far = z < _TAIL
        tail = z[far]
        slope[far], curvature[far] = -tail / _mills(tail), 1 - 1 / (tail.square() + 6)
    return slope, curvature
