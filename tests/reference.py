"""The paper's equations typed literally, and random networks to try them on."""

import math

import torch

import torchdmimo as td


def matrices(csi, power, noise):
    """Stacked H, C_y, A and C_r of one problem, in double precision."""
    rrhs, antennas, ues = csi.h.shape
    h = csi.h.cdouble().reshape(-1, ues)
    c_y = torch.diag(noise.double().repeat_interleave(antennas)).cdouble()
    for k in range(ues):
        c_y = c_y + power[k].double() * torch.outer(h[:, k], h[:, k].conj())
        if csi.error_var is not None:
            c_y = c_y + power[k].double() * torch.diag(csi.error_var[:, k].double().repeat_interleave(antennas))
        if csi.error_cov is not None:
            c_y = c_y + power[k].double() * torch.block_diag(*csi.error_cov[:, k].cdouble())
    scale = c_y.diagonal().real.rsqrt()
    eye = torch.eye(rrhs * antennas, dtype=torch.float64)
    x = scale[:, None] * c_y * scale * (1 - eye)
    c_r = 2 / math.pi * torch.complex(x.real.asin(), x.imag.asin()) + eye
    return h, c_y, math.sqrt(2 / math.pi) * torch.diag(scale).cdouble(), c_r


def weights(csi, power, noise, receiver):
    h, _, a, c_r = matrices(csi, power, noise)
    return a @ h if receiver == "bmrc" else torch.linalg.solve(c_r, a @ h) * power.double().sqrt()


def sindr(csi, power, noise, receiver):
    h, _, a, c_r = matrices(csi, power, noise)
    if isinstance(receiver, str):
        w = a @ h if receiver == "bmrc" else torch.linalg.solve(c_r, a @ h)
    else:
        w = receiver.cdouble().flatten(0, 1)
    signal = power.double() * (w.mH @ a @ h).diagonal().abs() ** 2
    return signal / ((w.mH @ c_r @ w).diagonal().real - signal)


def network(rrhs, antennas, ues, error="white", seed=0, batch=(), dtype=torch.complex128, spread_db=20, adc=None):
    """A random CSI, powers and noise levels of order 1."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return torch.rand(*batch, *shape, generator=generator, dtype=torch.float64)

    def normal(*shape):
        return torch.randn(*batch, *shape, generator=generator, dtype=torch.complex128)

    gain = 10 ** (spread_db / 10 * (uniform(rrhs, ues) - 0.5))
    h = normal(rrhs, antennas, ues) * gain.sqrt().unsqueeze(-2)
    power, noise = 0.5 + uniform(ues), 0.5 + uniform(rrhs)
    root = normal(rrhs, ues, antennas, 2)
    errors = {
        "none": dict,
        "white": lambda: {"error_var": 0.05 * gain},
        "cov": lambda: {"error_cov": 0.05 * gain[..., None, None] * (root @ root.mH)},
    }
    return td.CSI(h.to(dtype), **errors[error](), adc=adc), power.to(dtype.to_real()), noise.to(dtype.to_real())


def close(actual, expected, tolerance):
    """Agreement relative to the largest expected entry."""
    assert actual.shape == expected.shape
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


CAP, FLOOR = 10**2.5, 10**-9.5


def main_setup(antennas=256, seed=0, dtype=torch.float32):
    """The paper's main setup: the true channel, and an estimate of NMSE 0.04."""
    generator = seeded(seed)
    gain = td.channels.path_gain(td.channels.rrh_grid(), td.channels.square_cluster()).to(dtype)
    h = td.channels.rayleigh(gain, antennas, generator=generator)
    return h, td.channels.noisy_estimate(h, gain, 0.04, generator=generator)


def drop(rrhs, antennas, ues, seed=0, batch=(), dtype=torch.float64):
    """An estimate of NMSE 0.04 for RRHs and UEs dropped at random, with the paper's path loss."""
    generator = seeded(seed)
    sites = td.channels.random_drop(rrhs, 80, 5, batch=batch, generator=generator)
    gain = td.channels.path_gain(sites, td.channels.random_drop(ues, 40, batch=batch, generator=generator)).to(dtype)
    h = td.channels.rayleigh(gain, antennas, generator=generator)
    return td.channels.noisy_estimate(h, gain, 0.04, generator=generator)
