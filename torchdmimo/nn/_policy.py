"""A learned map from the channel to powers and dither."""

import math

import torch
from torch import Tensor, nn

from .. import _checks
from .._checks import Values
from ..functional._csi import CSI, operating_point

_FEATURES = 7


class _Layer(nn.Module):
    """Each link hears from the links of its RRH and from those of its UE."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.link, self.rrh, self.ue = (nn.Linear(width, width, bias=own) for own in (True, False, False))
        self.out = nn.Linear(width, width)

    def forward(self, x: Tensor) -> Tensor:
        mixed = self.link(x) + self.rrh(x.mean(-2, keepdim=True)) + self.ue(x.mean(-3, keepdim=True))
        return x + self.out(nn.functional.silu(mixed))


class PowerPolicy(nn.Module):
    """A graph network on the B x K links that gives ``(power, noise_power)`` within their bounds.

    It is equivariant to the order of UEs and of RRHs, takes any B, M and K, and is free of units. Train it
    on an SINDR loss. A solver starts from its output with ``initial=policy(csi, max_power, noise_floor)``.

    Example:
        >>> csi = td.CSI(torch.ones(3, 8, 2, dtype=torch.complex64))
        >>> power, noise_power = td.nn.PowerPolicy()(csi, max_power=10.0, noise_floor=1.0)
        >>> bool((power <= 10).all()), bool((noise_power >= 1).all())
        (True, True)
    """

    def __init__(self, *, width: int = 32, layers: int = 4) -> None:
        super().__init__()
        self.embed = nn.Linear(_FEATURES, _checks.count("width", width))
        self.layers = nn.Sequential(*(_Layer(width) for _ in range(_checks.count("layers", layers))))
        self.head = nn.Linear(width, 2)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, csi: CSI, max_power: Values, noise_floor: Values) -> tuple[Tensor, Tensor]:
        cap, floor, _ = operating_point(csi, max_power, noise_floor, check=False)
        _checks.nonnegative("max_power", cap)
        _checks.nonnegative("noise_floor", floor, strict=True)
        antennas, ues = csi.h.shape[-2:]
        unit = cap.unsqueeze(-2) / floor.unsqueeze(-1)
        gram = csi.h.mH @ csi.h
        heard = gram.diagonal(dim1=-2, dim2=-1).real
        # SNRs below -60 dB are all alike.
        snr, error = heard * unit / antennas + 1e-6, csi._white_error() * unit
        by_ue, by_rrh = snr.sum(-2, keepdim=True), snr.sum(-1, keepdim=True)
        # The squared cosines between a link and the other links of its RRH.
        scale = heard.clamp(min=1e-37).rsqrt()
        cosine = gram * (scale.unsqueeze(-1) * scale.unsqueeze(-2))
        overlap = (cosine.real.square() + cosine.imag.square()).sum(-1)
        sizes = torch.full_like(snr, math.log(antennas / ues / 4))
        share = snr / by_rrh
        features = [
            snr.log() / 3,
            by_ue.log() / 3,
            by_rrh.log() / 3,
            2 * share,
            error / (snr + error),
            overlap - 1,
            sizes,
        ]
        x = self.embed(torch.stack(torch.broadcast_tensors(*features), -1).to(self.head.weight.dtype))
        out = self.head(self.layers(x)).to(snr.dtype)
        # The outputs correct fractional power control, and dither that holds each RRH near 0 dB.
        heard_at_all = by_ue.squeeze(-2) > 2e-6 * snr.shape[-2]
        log_power = (out[..., 0].mean(-2) - 0.5 * by_ue.squeeze(-2).log()).where(heard_at_all, -60.0)
        fraction = (log_power - log_power.amax(-1, keepdim=True)).exp()
        wanted = (snr * fraction.unsqueeze(-2)).sum(-1) * (out[..., 1].mean(-1) - 1).clamp(max=20).exp()
        return cap * fraction, floor * torch.hypot(wanted, torch.ones_like(wanted))
