"""Wideband networks, and a twin that never leaves the time domain."""

import math

import torch
from reference import network, seeded

import torchdmimo as td

GAPPED = td.OFDM(12, [-4, -3, -1, 1, 2, 3, 5])


def wideband(
    rrhs, antennas, ues, error="white", ofdm=GAPPED, taps=3, seed=0, batch=(), dtype=torch.complex128, adc=None
):
    """A random CSI, powers and noise levels of order 1."""
    flat, power, noise = network(rrhs, antennas, ues, error, seed, batch, dtype, spread_db=10)
    h = td.channels.tapped_delay(flat.gain, antennas, ofdm, taps, generator=seeded(seed))
    return td.CSI(h, flat.error_var, flat.error_cov, adc=adc, ofdm=ofdm), power, noise


def unrolled(csi, power):
    """One problem as a narrowband one: time samples are antennas, and each symbol and each error is a UE."""
    count, rrhs, antennas, _ = csi.h.shape
    size, h, power = csi.ofdm.fft_size, csi.h.cdouble(), power.double()
    turns = torch.outer(torch.arange(size), torch.tensor(csi.ofdm.subcarriers)).double() / size
    waves = torch.exp(2j * math.pi * turns) / math.sqrt(count)
    columns, powers = [torch.einsum("ts,sbmk->btmsk", waves, h).flatten(-2)], [power.repeat(count)]
    if csi.error_var is not None or csi.error_cov is not None:
        eye = torch.eye(antennas)
        each = csi.error_cov if csi.error_var is None else csi.error_var[..., None, None] * eye
        values, vectors = torch.linalg.eigh(torch.block_diag(*(each.cdouble() * power[:, None, None]).sum(1)))
        root = (vectors * values.clamp(min=0).sqrt()).view(rrhs, antennas, -1)
        columns.append(torch.einsum("ts,bme->btmse", waves, root).flatten(-2))
        powers.append(power.new_ones(columns[-1].shape[-1]))
    return td.CSI(torch.cat(columns, -1).flatten(1, 2), adc=csi.adc), torch.cat(powers)


def sindr(csi, power, noise, receiver):
    count, *_, ues = csi.h.shape
    found = td.functional.sindr(*unrolled(csi, power), noise.double(), receiver, engine="dense")
    return found[: count * ues].view(count, ues)
