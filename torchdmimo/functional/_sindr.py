"""The signal-to-interference-plus-noise-and-distortion ratio."""

import math
from typing import Any

from torch import Tensor

from .. import _checks, kernels
from .._checks import Values
from ._arithmetic import ratio
from ._csi import CSI, operating_point
from ._decomposition import RECEIVERS, Decomposition, engine_point


def sindr(
    csi: CSI, power: Values, noise_power: Values, receiver: str | Tensor = "bmmse", *, engine: str = "auto"
) -> Tensor:
    """The SINDR ``S_k / (w_k^H C_r w_k - S_k)`` of each UE, with ``S_k = p_k |w_k^H A h_k|^2``.

    It is differentiable in the powers, the noise, the channel, the error statistics and given weights.

    Args:
        csi: the channel, or its estimate and error.
        power: ``[..., K]`` transmit powers (the paper's rho).
        noise_power: ``[..., B]`` thermal noise plus dither (the paper's sigma_b squared).
        receiver: ``"bmmse"``, ``"bmrc"``, or combiner weights ``[..., B, M, K]``.
        engine: ``"auto"``, or one of ``"fused"`` (CPU), ``"triton"`` (CUDA), ``"tiles"`` (any device) and
            ``"dense"``, which stores N x N matrices and alone has second and forward-mode derivatives.

    Returns:
        ``[..., K]``, linear.

    Example:
        >>> csi = td.CSI(torch.ones(1, 1, 1, dtype=torch.complex64))
        >>> td.functional.sindr(csi, power=1.0, noise_power=1.0)  # 1 / (pi - 1)
        tensor([0.4669])
    """
    if isinstance(receiver, list | tuple) or hasattr(receiver, "__array__"):
        model = Decomposition(csi, power, noise_power, engine)
        return _quotient(model, _user_weights(receiver, csi, model)).to(_checks.real_dtype(csi.h))
    receiver = _checks.choice("receiver", receiver, RECEIVERS)
    power, noise, batch = operating_point(csi, power, noise_power, check=False)
    engine = kernels.check_engine(engine, csi.h.device)
    if engine == "dense":
        model = Decomposition(csi, power, noise, engine)
        return _quotient(model, model.combiner(receiver)).to(power.dtype)
    return kernels.matrix_free_sindr(engine_point(csi, power, noise, batch), csi.adc._law, engine, receiver == "bmmse")


def rate(
    csi: CSI, power: Values, noise_power: Values, receiver: str | Tensor = "bmmse", *, engine: str = "auto"
) -> Tensor:
    """``log2(1 + SINDR)`` of each UE, ``[..., K]``, in bits per channel use. The arguments are those of :func:`sindr`.

    It is achievable with Gaussian symbols and a decoder that takes the distortion as noise. Pilots are not charged.

    Example:
        >>> td.functional.rate(td.CSI(torch.ones(1, 1, 1, dtype=torch.complex64), adc=td.ADC(float("inf"))), 3.0, 1.0)
        tensor([2.])
    """
    return sindr(csi, power, noise_power, receiver, engine=engine).log1p() / math.log(2)


def _quotient(model: Decomposition, w: Tensor) -> Tensor:
    """The denominator is a sum of its own terms, since taking the signal from the whole would cancel."""
    received = kernels.square(model.channel.mH @ w) * model.power.unsqueeze(-1)
    disturbance = kernels.inner(w, model.operator().disturbance(w)).squeeze(-2)
    return ratio(received.diagonal(dim1=-2, dim2=-1), kernels.off_diagonal(received).sum(-2) + disturbance)


def _user_weights(given: Any, csi: CSI, model: Decomposition) -> Tensor:
    weights = _checks.complex_tensor("the weights", given, "B, M, K", model.channel)
    if weights.shape[-3:] != csi.h.shape[-3:]:
        raise ValueError(f"the weights have shape {list(weights.shape)}, which does not match h, {list(csi.h.shape)}")
    _checks.finite("the weights", weights)
    _checks.batch_shape(weights=weights.shape[:-3], channel=model.batch)
    return weights.flatten(-3, -2)
