"""The benchmark's yardstick: the paper's equations typed plainly in dense PyTorch, and a stopwatch."""

import math
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor

import torchdmimo as td

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
CAP, FLOOR = td.db_to_linear(25.0), td.db_to_linear(-95.0)
Point = tuple[Tensor, Tensor, Tensor, Tensor]  # h, error_var, power, noise_power


def dense_sindr(h: Tensor, error_var: Tensor, power: Tensor, noise: Tensor, receiver: str) -> Tensor:
    stacked, eye = h.flatten(-3, -2), torch.eye(h.shape[-3] * h.shape[-2], device=h.device)
    white = ((error_var * power.unsqueeze(-2)).sum(-1) + noise).repeat_interleave(h.shape[-2], -1)
    c_y = (stacked * power.unsqueeze(-2)) @ stacked.mH + torch.diag_embed(white)
    scale = c_y.diagonal(dim1=-2, dim2=-1).real.rsqrt().unsqueeze(-1)
    x = c_y * (scale * scale.mT * (1 - eye))
    c_r = 2 / math.pi * torch.complex(x.real.asin(), x.imag.asin()) + eye
    v = math.sqrt(2 / math.pi) * scale * stacked * power.sqrt().unsqueeze(-2)
    if receiver == "bmmse":
        share = (v.conj() * torch.linalg.solve(c_r, v)).sum(-2).real
        return share / (1 - share)
    signal = (v.conj() * v).sum(-2).real.square()
    return signal / ((v.conj() * (c_r @ v)).sum(-2).real - signal)


def library_sindr(h: Tensor, error_var: Tensor, power: Tensor, noise: Tensor, receiver: str) -> Tensor:
    return td.functional.sindr(td.CSI(h, error_var), power, noise, receiver)


def main_setup(
    antennas: int, ues: int = 4, batch: tuple[int, ...] = (), double: bool = False, seed: int = 0
) -> tuple[Tensor, td.CSI]:
    """The true channel and an estimate of NMSE 0.04. Other numbers of UEs than 4 stand on the paper's circle."""
    generator = torch.Generator().manual_seed(seed)
    users = td.channels.square_cluster() if ues == 4 else td.channels.circle_cluster(ues)
    gain = td.channels.path_gain(td.channels.rrh_grid(), users).expand(*batch, -1, -1)
    gain = gain.to(DEVICE, torch.float64 if double else torch.float32)
    h = td.channels.rayleigh(gain, antennas, generator=generator)
    return h, td.channels.noisy_estimate(h, gain, 0.04, generator=generator)


def operating_point(csi: td.CSI, saturated: bool = False) -> Point:
    """Near the optimum with dither or, if ``saturated``, 20 dBm from every UE and no dither."""
    assert csi.error_var is not None
    gain = csi.gain
    power = (
        torch.full_like(gain[..., 0, :], 100.0)
        if saturated
        else 200 * (gain[..., 0, :] / gain[..., 0, :].amin(-1, True)) ** -0.2
    )
    noise = (gain * power.unsqueeze(-2)).sum(-1) * (0 if saturated else 1.3)
    return csi.h, csi.error_var, power, noise.clamp(min=FLOOR)


def seconds(action: Callable[[int], object], budget: float = 0.5, least: int = 3) -> float:
    """The median time of ``action(i)`` for rising ``i``, after one call that is not timed."""
    action(0)
    times: list[float] = []
    while len(times) < least or sum(times) < budget:
        start = time.perf_counter()
        action(len(times) + 1)
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def with_gradient(function: Callable[..., Tensor], points: list[Point], receiver: str, budget: float = 0.5) -> float:
    """Seconds for the SINDR and its gradient by powers and noise. Calls share nothing and take turns at the draws."""

    def call(i: int) -> object:
        h, error_var, power, noise = points[i % len(points)]
        power, noise = power.detach().requires_grad_(), noise.detach().requires_grad_()
        return torch.autograd.grad(function(h, error_var, power, noise, receiver).sum(), (power, noise))

    return seconds(call, budget)
