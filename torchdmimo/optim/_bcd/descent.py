"""Block coordinate descent on the powers at fixed dither: the paper's Algorithms 1 and 3."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._objectives.balance import Balance
from .._problem import Outcome
from .._solution import Stop

# Falls smaller than this are rounding.
_ROUNDING = 1e-5


@dataclass
class Descent(Outcome):
    """The best iterate of each run, with its least SINDR over target."""

    ratio: Tensor


def quiet_start(objective: Balance, index: Tensor, noise: Tensor) -> Tensor:
    """Powers in the noise-dominated region: equal array SNRs over target, and at most -20 dB per antenna."""
    problem = objective.problem
    snr = problem.snr[index] * (problem.floor[index] / noise).unsqueeze(-1)
    served = problem.served[index]
    # At these powers even an unquantised receiver without interference would only just meet the targets.
    power = problem.target[index] / (problem.csi.h.shape[-2] * snr.sum(-2)).where(served, 1)
    room = (0.01 / snr.amax(-2)).minimum(0.25 * problem.cap[index]) / power
    return power * room.where(served, torch.inf).amin(-1, keepdim=True).clamp(max=min(objective.enough, 1e300))


def descend(
    objective: Balance,
    index: Tensor,
    power: Tensor,
    noise: Tensor,
    factor: float,
    tolerance: float,
    iterations: int,
) -> Descent:
    """Raise the weakest UE's power, again and again, until a stopping rule fires."""
    problem = objective.problem
    out = Descent(power.clone(), noise, torch.full_like(index, Stop.ITERATIONS), torch.full_like(power[:, 0], -1))
    rows, cap = torch.arange(len(index), device=index.device), problem.cap[index]
    sindr, warm, _ = problem.evaluate(index, power, noise)
    ratio = problem.ratio(index, sindr)
    history = ratio.new_zeros(len(index), 0, ratio.shape[-1])
    own_fell = torch.zeros_like(index, dtype=torch.bool)
    for iteration in range(iterations + 1):
        problem.log(index, power, noise, sindr)
        least, weakest = ratio.min(-1, keepdim=True)
        least = least.squeeze(-1)
        better = least > out.ratio[rows]
        out.power[rows], out.ratio[rows] = (
            power.where(better.unsqueeze(-1), out.power[rows]),
            least.maximum(out.ratio[rows]),
        )
        served = ratio.where(ratio.isfinite(), 0) * (1 + _ROUNDING)
        history = objective.landmarks(history, ratio, out.ratio[rows])
        all_fell = (history > served.unsqueeze(1)).all(-1).any(-1) & ratio.isfinite().any(-1)
        capped = (power >= cap).gather(-1, weakest).squeeze(-1)
        met = least >= (1 + tolerance / 10) * objective.enough
        stop = torch.full_like(rows, Stop.ITERATIONS)
        for fired, reason in (
            (capped, Stop.POWER_CAP),
            (all_fell, Stop.ALL_FELL),
            (own_fell, Stop.OWN_FELL),
            (met, Stop.CONVERGED),
        ):
            stop = stop.masked_fill(fired, reason)
        out.stop[rows] = stop
        going = (stop == Stop.ITERATIONS).nonzero().squeeze(-1)
        if not len(going) or iteration == iterations:
            break
        if len(going) < len(rows):
            state = (rows, index, power, noise, cap, warm, history, least, weakest)
            rows, index, power, noise, cap, warm, history, least, weakest = (x[going] for x in state)
        # The ratio update nears its aim from below, so it aims above the target by the tolerance.
        step = ((1 + tolerance) * objective.enough / least).clamp(max=factor)
        power = power.scatter(-1, weakest, power.gather(-1, weakest) * step.unsqueeze(-1)).minimum(cap)
        sindr, warm, _ = problem.evaluate(index, power, noise, warm)
        ratio = problem.ratio(index, sindr)
        own_fell = ratio.gather(-1, weakest).squeeze(-1) < least * (1 - _ROUNDING)
    return out
