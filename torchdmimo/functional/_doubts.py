"""Where a predicted error rate cannot be trusted. The thresholds were set against Monte Carlo."""

import math

import torch
from torch import Tensor

from ._arithmetic import ratio
from ._conditional import Inputs, inputs
from ._csi import CSI
from ._linear_errors import real_weights
from ._receivers import unbiased_weights
from ._rivals import mean_information
from ._sindr import sindr

CAUSES = (
    "the ADCs are in deep saturation, where the noise changes too few outputs",
    "the estimation error is fixed for a channel, and large enough for its draw to decide the rate",
    "a few rare symbol vectors make the errors, and a sample of the vectors can miss them",
    "a UE is silent or all but unheard, and its ties crowd MLDetector's search",
)
# Rates outside these are no one's operating point, and nothing is promised of them.
_LOWEST, _HIGHEST = 1e-6, 0.1
# A sum over fewer unsaturated ADCs than this is not normal.
_FEWEST_ADCS = 4.0
# The deviation of the log rate, over the draws of the estimation error, at which about one UE in ten is 2 times off.
_WIDEST_SPREAD = 0.42
# The effective number of terms in a sampled mean.
_FEWEST_TERMS = 3.0


def _fixed_share(csi: CSI, power: Tensor, noise: Tensor, receiver: str, model: Inputs, kept: Tensor) -> Tensor:
    """``[K]`` the share of a decision's variance that the estimation error makes through the ADCs' linear part. The
    rest of its effect changes from one symbol vector to the next, as noise does."""
    ues = len(power)
    if receiver == "ml":
        rows = model.matrix.flatten(-2)
        fisher = (rows * kept.flatten()) @ rows.T
        inverse = torch.linalg.inv_ex(fisher + torch.diag_embed(2 + 1e-5 * fisher.diagonal())).inverse
        slope = (inverse[:ues] @ rows).unflatten(-1, kept.shape[-2:]) * kept
        variance = (slope.square() / kept).sum((-2, -1))
    else:
        weights = real_weights(unbiased_weights(csi, power, noise, receiver), len(noise))[:ues]
        slope = weights * csi.adc._law.spread("gain", power) / model.deviation
        variance = ratio(torch.ones_like(power), 2 * sindr(csi, power, noise, receiver))
    fixed = (slope.square() * model.error.sum(0)).sum((-2, -1))
    if model.coupling is not None:
        added = model.coupled(power.new_full((1, 2 * ues), math.sqrt(0.5)), slope)
        fixed, variance = fixed + added, variance + added * (receiver == "ml")
    return ratio(fixed, variance)


def doubts(
    csi: CSI, power: Tensor, noise: Tensor, receiver: str, order: int, rate: Tensor, shares: Tensor | None
) -> Tensor:
    """``[K, causes]`` for one channel. ``shares [K, S]`` are those of the terms in a rate, if they are a sample."""
    model = inputs(csi, power, noise)
    kept, low = mean_information(model, csi.adc._law), rate < _HIGHEST
    matters = low & (rate > _LOWEST)
    saturated = low & (kept.sum() < min(_FEWEST_ADCS, kept.numel() / 4))
    # The error's cross-talk has 2K real parts, which add to the variance, and one of them scales the UE's own symbol.
    share = _fixed_share(csi, power, noise, receiver, model, kept)
    exponent = -(2 * rate).clamp(1e-30, 1).log()
    spread = (((exponent * share).square() + exponent * share / 2) / (power > 0).sum().clamp(min=1)).sqrt()
    rare = torch.zeros_like(low)
    if shares is not None:
        suspect = matters
        if receiver != "ml":  # Interference alone may close the eye for vectors that were never drawn.
            suspect = low & (matters | (1.5 * sindr(csi, power, noise, receiver) / (order - 1) < -math.log(_LOWEST)))
        rare = suspect & (shares.square().sum(-1) > 1 / _FEWEST_TERMS)
    unheard = model.matrix.square().sum((-2, -1)).amin() * kept.mean() < order / 12
    return torch.stack(
        [saturated, matters & (spread > _WIDEST_SPREAD), rare, matters & unheard & (receiver == "ml")], -1
    )
