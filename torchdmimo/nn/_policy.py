"""A learned map from the channel to powers and dither."""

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
        self.mix, self.out = nn.Linear(3 * width, width), nn.Linear(width, width)

    def forward(self, x: Tensor) -> Tensor:
        heard = torch.cat(torch.broadcast_tensors(x, x.mean(-2, True), x.mean(-3, True)), -1)
        return x + self.out(nn.functional.silu(self.mix(heard)))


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

    def __init__(self, *, width: int = 48, layers: int = 4) -> None:
        super().__init__()
        self.embed = nn.Linear(_FEATURES, _checks.count("width", width))
        self.layers = nn.ModuleList(_Layer(width) for _ in range(_checks.count("layers", layers)))
        self.head = nn.Linear(width, 2)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, csi: CSI, max_power: Values, noise_floor: Values) -> tuple[Tensor, Tensor]:
        cap, floor, _ = operating_point(csi, max_power, noise_floor, check=False)
        _checks.nonnegative("max_power", cap)
        _checks.nonnegative("noise_floor", floor, strict=True)
        antennas, ues = csi.h.shape[-2:]
        unit = cap.unsqueeze(-2) / floor.unsqueeze(-1)
        # Each link's SNR at full power, where all below -80 dB are alike, and what the RRH's links leak into it.
        unit_channel = csi.h * unit.sqrt().unsqueeze(-2)
        overlap = (unit_channel.mH @ unit_channel).abs() / antennas
        snr = overlap.diagonal(dim1=-2, dim2=-1) + 1e-8
        leak = (overlap * (overlap / snr.unsqueeze(-1))).sum(-1) + 1e-8
        error = csi._white_error().mul(unit).add(snr, alpha=0.01)
        by_ue, by_rrh = snr.sum(-2, True), snr.sum(-1, True)
        levels = torch.broadcast_tensors(
            snr, by_ue, by_rrh, leak, error, snr.new_full((), antennas), snr.new_full((), ues)
        )
        x = self.embed((torch.stack(levels, -1).log() / 4).to(self.head.weight.dtype))
        for layer in self.layers:
            x = layer(x)
        to_power, to_dither = self.head(x).to(snr.dtype).unbind(-1)
        # The outputs correct fractional power control, and dither that holds each RRH near 0 dB.
        by_ue = by_ue.squeeze(-2)
        heard = by_ue > 1.01e-8 * snr.shape[-2]
        level = (to_power.mean(-2) - by_ue.log() / 2).where(heard, -1e9)
        fraction = (level - level.amax(-1, True)).exp() * heard
        wanted = (snr * fraction.unsqueeze(-2)).sum(-1) * to_dither.mean(-1).clamp(max=20).exp()
        return cap * fraction, floor * wanted.hypot(wanted.new_ones(()))
