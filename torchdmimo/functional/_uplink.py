"""The signal path: symbols, channel, noise and dither, 1-bit ADCs."""

import math

import torch
from torch import Tensor

from .. import _checks
from .._checks import Values
from ..kernels.layout import LAW
from ._csi import CSI, operating_point
from ._model import ratio, safe_sqrt

GRADIENTS = ("straight_through", "bussgang", "dither")


def gaussian(
    shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, generator: torch.Generator | None
) -> Tensor:
    """Standard normal numbers, drawn where the generator lives and moved to ``device``."""
    _checks.fits(f"a random tensor of shape {list(shape)}", 3 * math.prod(shape) * dtype.itemsize, device)
    source = _checks.generator_device(generator, device)
    return torch.randn(shape, dtype=dtype, device=source, generator=generator).to(device)


def _signs(y: Tensor) -> Tensor:
    parts = torch.view_as_real(y.detach().resolve_conj()) + 0.0  # Adding zero turns -0.0 into +0.0.
    return torch.view_as_complex(parts.new_full((), math.sqrt(0.5)).copysign(parts))


def _input_power(y: Tensor, given: Values | None) -> Tensor:
    """The mean of ``|y|^2`` at each antenna, ``[..., 1, B, M]``."""
    if given is None:
        return (y.conj() * y).real.mean(-3, keepdim=True)
    level = _checks.real_tensor("input_power", given, y)
    _checks.nonnegative("input_power", level)
    if level.ndim == 1:
        raise ValueError(f"input_power must be a scalar or have shape [..., B, M]; got {list(level.shape)}")
    level = level.unsqueeze(-3) if level.ndim else level
    _checks.batch_shape(y=y.shape, input_power=level.shape)
    return level


def quantize(
    y: Tensor,
    noise_power: Values | None = None,
    *,
    gradient: str = "straight_through",
    input_power: Values | None = None,
    generator: torch.Generator | None = None,
) -> Tensor:
    """``Q(y + z) = (sgn Re + j sgn Im) / sqrt(2)``, where zero maps to +1.

    The value is always exact. The true derivative is zero, so ``gradient`` picks a stand-in:

    - ``"straight_through"``: the identity.
    - ``"bussgang"``: the Bussgang gain ``sqrt(2/pi) / sqrt(input_power + noise_power)``.
    - ``"dither"``: the slope of the mean output ``erf(y / sigma) / sqrt(2)``, by ``y`` and by ``sigma``.

    Args:
        y: complex input. With ``noise_power`` or a measured ``input_power`` it is ``[..., T, B, M]``.
        noise_power: ``[..., B]`` power of the noise and dither ``z``, drawn by reparameterisation.
        input_power: ``[..., B, M]`` mean of ``|y|^2``, for ``"bussgang"``; measured over T if absent.
        generator: source of ``z``; torch's global one if absent.

    Example:
        >>> td.functional.quantize(torch.tensor([0j, -3 + 0.1j]))
        tensor([ 0.7071+0.7071j, -0.7071+0.7071j])
    """
    gradient = _checks.choice("gradient", gradient, GRADIENTS)
    measured = gradient == "bussgang" and input_power is None
    y = _checks.complex_tensor("y", y, "T, B, M" if measured or noise_power is not None else "")
    _checks.finite("y", y)
    _checks.generator_device(generator, y.device)
    noisy, noise = y, y.new_zeros((), dtype=_checks.real_dtype(y))
    if noise_power is not None:
        noise = _checks.real_tensor("noise_power", noise_power, y, B=y.shape[-2])
        _checks.nonnegative("noise_power", noise, strict=gradient == "dither")
        batch = _checks.batch_shape(y=y.shape[:-3], noise_power=noise.shape[:-1])
        noise = noise[..., None, :, None]
        z = torch.view_as_real(gaussian((*batch, *y.shape[-3:]), y.dtype, y.device, generator))
        noisy = torch.view_as_complex(torch.view_as_real(y.resolve_conj()).addcmul(z, safe_sqrt(noise).unsqueeze(-1)))
    elif gradient == "dither":
        raise ValueError('gradient="dither" needs noise_power')
    if not (torch.is_grad_enabled() and noisy.requires_grad):
        return _signs(noisy)
    if gradient == "straight_through":
        smooth = noisy
    elif gradient == "bussgang":
        smooth = ratio(math.sqrt(LAW) * noisy, safe_sqrt(_input_power(y, input_power) + noise))
    else:
        smooth = torch.view_as_complex(torch.view_as_real(y * noise.rsqrt()).erf() * math.sqrt(0.5))
    return _signs(noisy) + (smooth - smooth.detach())


def uplink(
    symbols: Tensor,
    h: Tensor,
    power: Values,
    noise_power: Values,
    *,
    gradient: str = "dither",
    generator: torch.Generator | None = None,
) -> Tensor:
    """``r = Q(sum_k sqrt(p_k) h_k d_k + z)``: symbols ``[..., T, K]`` to ADC outputs ``[..., T, B, M]``.

    ``h`` is the true channel ``[..., B, M, K]``. See :func:`quantize` for ``gradient`` and ``generator``.

    Example:
        >>> h = torch.ones(2, 8, 3, dtype=torch.complex64)
        >>> td.functional.uplink(torch.ones(5, 3, dtype=torch.complex64), h, 1.0, 0.1).shape
        torch.Size([5, 2, 8])
    """
    truth = CSI(h)
    h, (power, noise, batch) = truth.h, operating_point(truth, power, noise_power)
    symbols = _checks.complex_tensor("symbols", symbols, "T, K", h)
    if symbols.shape[-1] != h.shape[-1]:
        raise ValueError(f"symbols must have shape [..., T, K] to match h, {list(h.shape)}; got {list(symbols.shape)}")
    _checks.batch_shape(symbols=symbols.shape[:-2], channel=batch)
    scaled = h * safe_sqrt(power)[..., None, None, :]
    y = (symbols @ scaled.flatten(-3, -2).mT).unflatten(-1, h.shape[-3:-1])
    level = (scaled.conj() * scaled).real.sum(-1)
    return quantize(y, noise, gradient=gradient, input_power=level, generator=generator)
