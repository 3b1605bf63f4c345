"""The convex quadratic program of one step, for a batch of runs."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .curvature import Curvature

_ITERATIONS = 30
# The start lies this share of the way to the middle of the bounds, this far inside the rows, and has this duality gap.
_TOWARD_MIDDLE, _FIRST_MARGIN, _FIRST_GAP = 0.2, 0.3, 0.1
# A step goes at most this share of the way to a boundary.
_TO_BOUNDARY = 0.995
# Bounds on the share of the gap that a step aims to leave.
_CENTRING = (0.01, 0.5)
# How much the dual residual counts beside the gap.
_RESIDUAL_WEIGHT = 1e-3
# Finished runs leave the batch once they are this many and this share of it. Fewer cost less than the copying does.
_WORTH_DROPPING, _SHARE_WORTH_DROPPING = 64, 0.25


class Program(NamedTuple):
    """Minimise ``gradient.d + d.H.d / 2 + price t`` subject to
    ``slack + J d + t >= 0``, ``t >= least`` and ``low <= d <= high``."""

    gradient: Tensor
    slack: Tensor
    jacobian: Tensor
    low: Tensor
    high: Tensor
    price: Tensor
    least: Tensor


def solve_step(hessian: Curvature, program: Program, accuracy: Tensor) -> tuple[Tensor, Tensor]:
    """``d`` and the rows' multipliers, by a primal-dual interior-point method from a strictly feasible start.

    Each run stops at its own ``accuracy``, so its result does not depend on the batch.
    """
    gradient, slack, jacobian, low, high, price, least = program
    rows, size = jacobian.shape[1:]
    sides, kinds = pad(jacobian, (0, 1), value=1.0), (rows, size + 1, size)

    def constraints(x: Tensor) -> Tensor:
        """The rows, the lower bounds with that of ``t`` last, and the upper bounds."""
        return torch.cat([(sides * x.unsqueeze(-2)).sum(-1), x, -x[:, :-1]], -1)

    d = (low + high) / 2 * _TOWARD_MIDDLE
    t = torch.maximum(-(slack + (jacobian * d.unsqueeze(-2)).sum(-1)).amin(-1, keepdim=True), least) + _FIRST_MARGIN
    x, slope = torch.cat([d, t], -1), torch.cat([gradient, price], -1)
    margin = torch.cat([slack, -low, -least, high], -1) + constraints(x)
    dual = _FIRST_GAP / margin.clamp(min=_FIRST_GAP)
    # The multipliers of the constraints on t add up to its price.
    dual[:, rows + size] = (price[:, 0] - dual[:, :rows].sum(-1)).maximum(dual[:, rows + size])
    goal = accuracy.unsqueeze(-1) / margin.shape[-1]
    unmet = torch.ones_like(goal)  # The share of the first dual residual that is left.
    centring = torch.full_like(goal, _FIRST_GAP)
    left, steps, multipliers = torch.arange(len(x), device=x.device), torch.empty_like(d), torch.empty_like(slack)
    for iteration in range(_ITERATIONS):
        gap = (margin * dual).mean(-1, keepdim=True)
        going = torch.maximum(gap, unmet * _RESIDUAL_WEIGHT) > goal
        finished = len(x) - int(going.sum()) if iteration > 2 else 0
        if finished == len(x):
            break
        if finished >= max(_WORTH_DROPPING, _SHARE_WORTH_DROPPING * len(x)):
            steps[left], multipliers[left], kept = x[:, :-1], dual[:, :rows], going[:, 0].nonzero().squeeze(-1)
            hessian = type(hessian)(*(part[kept] for part in hessian))
            left, sides, slope, goal, going = (part[kept] for part in (left, sides, slope, goal, going))
            x, margin, dual, gap, unmet, centring = (part[kept] for part in (x, margin, dual, gap, unmet, centring))
        pull, stiffness = centring * gap / margin, dual / margin
        on_rows, on_lower, on_upper = pull.split_with_sizes(kinds, -1)
        right = (on_rows.unsqueeze(-1) * sides).sum(-2).add_(on_lower).sub_(slope)
        right.narrow(-1, 0, size).sub_(on_upper + hessian.times(x.narrow(-1, 0, size)))
        on_rows, on_lower, on_upper = stiffness.split_with_sizes(kinds, -1)
        dx = hessian.solve(sides, on_rows, on_lower + pad(on_upper, (0, 1)), right)
        d_margin = constraints(dx)
        d_dual = pull - dual - stiffness * d_margin
        worst = torch.minimum(d_margin / margin, d_dual / dual).amin(-1, keepdim=True)
        step = (-_TO_BOUNDARY / worst.clamp(max=-_TO_BOUNDARY)).nan_to_num(0.0) * going
        for value, change in (x, dx), (margin, d_margin), (dual, d_dual):
            value.addcmul_(step, change.nan_to_num_(0.0))
        short = 1 - step
        unmet, centring = unmet * short, short.square().clamp_(*_CENTRING)
    steps[left], multipliers[left] = x[:, :-1], dual[:, :rows]
    return steps, multipliers
