"""A 3GPP urban microcell and the 5G LDPC code, both from Sionna, through 1-bit ADCs and our receivers.

With --wideband the UEs send OFDM, and the ADCs act on its time samples.
Needs the extra: pip install ".[sionna]"
"""

import argparse
import math
from typing import Any

import sionna.phy  # This reseeds torch, so seeds are set afterwards.
import torch
from sionna.phy.channel.tr38901 import PanelArray, UMi
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper

import torchdmimo as td

CARRIER, UES, INFORMATION, CODED = 28e9, 4, 500, 1000
# A codeword of 16-QAM fills five symbols. The band is 12 MHz wide, and the channel's delays span a few samples.
OFDM, SPACING = td.OFDM(64, range(-25, 25)), 240e3


def umi_channels(drops: int, generator: torch.Generator, wideband: bool) -> torch.Tensor:
    """``[drops, (S,) 4, 16, UES]``: 4 x 4 panels on the corners of a 100 m square, facing its centre."""

    def panel(side: int, pattern: str) -> PanelArray:
        return PanelArray(side, side, "single", "V", pattern, CARRIER)

    model = UMi(CARRIER, "low", panel(1, "omni"), panel(4, "38.901"), "uplink")
    rrhs = td.channels.rrh_grid(height=10.0).expand(drops, -1, -1)
    ues = td.channels.random_drop(UES, 80.0, 1.5, batch=(drops,), generator=generator) + torch.tensor([10.0, 10, 0])
    facing = torch.zeros(drops, 4, 3)
    facing[..., 0] = torch.tensor([1, 3, -1, -3]) * math.pi / 4
    still, indoor = torch.zeros_like(ues), torch.zeros(drops, UES, dtype=torch.bool)
    model.set_topology(ues, rrhs.contiguous(), still, facing, still, indoor)
    a, tau = model(1, 1e6)
    if wideband:
        return td.sionna.from_cir(a, tau=tau, ofdm=OFDM, subcarrier_spacing=SPACING)[:, 0]
    return td.sionna.from_cir(a)[:, 0]


def run(drops: int = 32, seed: int = 0, wideband: bool = False) -> dict[str, tuple[int, int, int]]:
    """For each receiver: wrong bits before decoding, wrong bits after it, and wrong codewords."""
    sionna.phy.config.seed = seed
    generator = torch.Generator().manual_seed(seed)
    h = umi_channels(drops, generator, wideband)
    csi = td.CSI(h, ofdm=OFDM if wideband else None)
    best = td.max_min_sindr(csi, td.db_to_linear(23.0), td.db_to_linear(-95.0))

    encoder = LDPC5GEncoder(INFORMATION, CODED)
    bits = torch.randint(2, (drops, UES, 1, INFORMATION), generator=generator).to(h.real)
    coded = encoder(bits)
    symbols = Mapper("qam", 4)(coded)[:, :, 0].mT
    if wideband:
        symbols = symbols.unflatten(1, (-1, len(OFDM.subcarriers)))
    r = td.functional.uplink(symbols, h, best.power, best.noise_power, generator=generator, csi=csi)

    receivers: dict[str, Any] = {"BMRC": "bmrc", "BMMSE": "bmmse"}
    receivers |= {"Likelihood": td.nn.OFDMDetector(16)} if wideband else {"ML": td.nn.MLDetector(16)}
    decoder, counts = LDPC5GDecoder(encoder), {}
    for name, receiver in receivers.items():
        llr = td.sionna.llr(r, csi, best.power, best.noise_power, receiver)
        wrong = decoder(llr) != bits
        counts[name] = int(((llr > 0) != coded.bool()).sum()), int(wrong.sum()), int(wrong.any(-1).sum())
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=32)
    parser.add_argument("--wideband", action="store_true")
    options = parser.parse_args()
    words = options.drops * UES
    for name, (raw, decoded, lost) in run(options.drops, wideband=options.wideband).items():
        print(
            f"{name:10} uncoded BER {raw / (words * CODED):.4f}, coded BER {decoded / (words * INFORMATION):.4f}, "
            f"{lost} of {words} codewords lost"
        )
