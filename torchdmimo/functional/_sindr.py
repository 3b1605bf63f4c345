"""The signal-to-interference-plus-noise-and-distortion ratio."""

import torch
from torch import Tensor

from .. import _checks
from .._checks import Values
from ..kernels import fused
from ..kernels.implicit import inner
from ..kernels.layout import LAW
from ._csi import CSI, operating_point
from ._model import RECEIVERS, Model, pick_engine, ratio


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
        engine: ``"auto"``, or one of ``"fused"`` (CPU), ``"tiles"`` (any device) and ``"dense"``, which
            stores N x N matrices and alone has second and forward-mode derivatives.

    Returns:
        ``[..., K]``, linear.

    Example:
        >>> csi = td.CSI(torch.ones(1, 1, 1, dtype=torch.complex64))
        >>> td.functional.sindr(csi, power=1.0, noise_power=1.0)  # 1 / (pi - 1)
        tensor([0.4669])
    """
    if isinstance(receiver, list | tuple) or hasattr(receiver, "__array__"):
        receiver = _checks.complex_tensor("the weights", receiver, "B, M, K")
    else:
        receiver = _checks.choice("receiver", receiver, RECEIVERS)
        power, noise_power, batch = operating_point(csi, power, noise_power, check=False)
        if pick_engine(csi, engine) == "fused":  # The operator checks the values as it reads them.
            parts = ((csi.h, 3), (csi._white_error(), 2), (power, 1), (noise_power, 1))
            h, error, power, noise = (x if x.shape[:-n] == batch else x.expand(*batch, *x.shape[-n:]) for x, n in parts)
            return fused.sindr(h, error, power, noise, receiver == "bmmse")
    model = Model(csi, power, noise_power, engine)
    if isinstance(receiver, Tensor):
        w = _user_weights(receiver, csi, model)
    elif receiver == "bmmse" and model.engine != "dense":
        with torch.no_grad():  # BMMSE maximises the SINDR, so the first derivative is the one at fixed weights.
            w = model.combiner(receiver)
    else:
        w = model.combiner(receiver)
    return with_weights(model, w).to(_checks.real_dtype(csi.h))


def with_weights(model: Model, w: Tensor) -> Tensor:
    gain = (w.conj() * model.channel).sum(-2)
    signal = LAW * model.power * (gain.conj() * gain).real
    return ratio(signal, inner(w, model.apply(w)).squeeze(-2) - signal)


def _user_weights(weights: Tensor, csi: CSI, model: Model) -> Tensor:
    if weights.shape[-3:] != csi.h.shape[-3:]:
        raise ValueError(f"the weights have shape {list(weights.shape)}, which does not match h, {list(csi.h.shape)}")
    _checks.finite("the weights", weights)
    batch = _checks.batch_shape(weights=weights.shape[:-3], channel=model.batch)
    return weights.flatten(-3, -2).to(model.channel).expand(*batch, -1, -1)
