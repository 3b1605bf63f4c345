"""How a channel estimate's error splits between its amplitude and its phase.

A saturated ADC keeps a pilot's phase and loses its size. The split has no closed form, so the estimator is run on a
fixed set of made-up antennas.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..kernels import matmul, square, traced_as_constant
from ._adc import ADC
from ._arithmetic import ratio, safe_sqrt
from ._quantize import quantize

# These give each part of the error to about a tenth, which is as much as a detector can use.
_ANTENNAS = 256
# With more bits the amplitude is lost only at the few antennas that clip. A variance describes that badly, and a
# detector does better to take the error as circular.
_MOST_BITS = 2


@lru_cache(maxsize=8)
def _normals(rows: int) -> np.ndarray:
    return np.random.default_rng(0).normal(scale=math.sqrt(0.5), size=(rows, _ANTENNAS, 2))


@traced_as_constant
def _probes(rows: int, dtype: torch.dtype) -> Tensor:
    """``[rows, antennas]`` standard complex normals, the same in every call."""
    return torch.view_as_complex(torch.tensor(_normals(rows), device="cpu")).to(dtype)


def radial_excess(weights: Tensor, pilots: Tensor, gain: Tensor, power: Tensor, noise: Tensor, adc: ADC) -> Tensor:
    """``[..., B, K]`` the error's variance along the estimate, less that across it, over their sum; at least 0.

    It is 0 for a circular error and 1 for one in amplitude alone. ``weights [..., B, T, K]`` are the estimator's.
    """
    coarse = [bits <= _MOST_BITS for bits in adc._law.bits]
    if not any(coarse):
        return gain.new_zeros(*weights.shape[:-2], weights.shape[-1])
    weights, pilots, gain, power, noise = (x.detach() for x in (weights, pilots, gain, power, noise))
    fading, z = _probes(sum(pilots.shape), pilots.dtype).to(pilots.device).split(list(pilots.shape[::-1]))
    received = gain * power.unsqueeze(-2)
    sent = pilots.unsqueeze(-2) * safe_sqrt(received).unsqueeze(-3)
    y = matmul(sent, fading) + z.unsqueeze(-2) * noise.sqrt()[..., None, :, None]
    scale = (square(sent).sum(-1, keepdim=True) + noise[..., None, :, None]).rsqrt()
    r = quantize(y if adc._law.one_bit else y * scale, input_power=1.0, adc=adc)
    estimate = matmul(weights.mH, r.movedim(-3, -2))
    error = (fading * safe_sqrt(gain).unsqueeze(-1) - estimate) * estimate.sgn().conj()
    along, across = error.real.square().sum(-1), error.imag.square().sum(-1)
    excess = ratio(along - across, along + across).clamp(min=0)
    return excess if all(coarse) else excess * excess.new_tensor(coarse).unsqueeze(-1)
