"""Small convex quadratic programs, a batch at a time."""

import torch
from torch import Tensor

_ITERATIONS = 30


def solve_step(
    hessian: Tensor,
    gradient: Tensor,
    slack: Tensor,
    jacobian: Tensor,
    low: Tensor,
    high: Tensor,
    price: Tensor,
    least: Tensor,
    accuracy: Tensor,
) -> tuple[Tensor, Tensor]:
    """Minimise ``g.d + d.H.d / 2 + price t`` with ``slack + J d + t >= 0``, ``t >= least`` and ``low <= d <= high``.

    A primal-dual interior-point method, from a strictly feasible start. Each member stops at its own
    ``accuracy``, so its result does not depend on the batch. Returns ``d`` and the rows' multipliers.
    """
    runs, rows, size = jacobian.shape
    eye = torch.eye(size + 1, dtype=slack.dtype, device=slack.device)
    sides = torch.cat(
        [
            torch.nn.functional.pad(jacobian, (0, 1), value=1.0),
            torch.cat([eye, -eye[:-1]]).expand(runs, -1, -1),
        ],
        1,
    )
    hessian = torch.nn.functional.pad(hessian, (0, 1, 0, 1))
    d = (low + high) / 2 * 0.2
    t = torch.maximum(-(slack + (jacobian * d.unsqueeze(-2)).sum(-1)).amin(-1), least).unsqueeze(-1) + 0.3
    x = torch.cat([d, t], -1).unsqueeze(-2)
    # Vectors are rows, [runs, 1, .]: the margins of all the constraints, and their multipliers.
    across = sides.mT
    margin = torch.cat([slack, -low, -least.unsqueeze(-1), high], -1).unsqueeze(-2) + x @ across
    dual = 0.1 / margin.clamp(min=0.1)
    # The multipliers of the constraints on t add up to its price.
    dual[:, 0, rows + size] = (price[:, 0] - dual[:, 0, :rows].sum(-1)).maximum(dual[:, 0, rows + size])
    slope = torch.cat([gradient, price], -1).unsqueeze(-2)
    goal = accuracy[:, None, None] / margin.shape[-1]
    unmet = torch.ones_like(goal)  # The share of the first dual residual that is left.
    centring = torch.full_like(goal, 0.1)
    for iteration in range(_ITERATIONS):
        gap = (margin * dual).mean(-1, keepdim=True)
        going = torch.maximum(gap, unmet * 1e-3) > goal
        if iteration > 2 and not going.any():
            break
        pull, stiffness = centring * gap / margin, dual / margin
        system = torch.baddbmm(hessian, across * stiffness, sides)
        dx = torch.linalg.solve_ex(system, (pull @ sides - torch.baddbmm(slope, x, hessian)).mT).result.mT
        d_margin = dx @ across
        d_dual = pull - dual - stiffness * d_margin
        worst = torch.minimum(d_margin / margin, d_dual / dual).amin(-1, keepdim=True)
        step = (-0.995 / worst.clamp(max=-0.995)).nan_to_num(0.0) * going
        x, margin = (
            torch.addcmul(x, step, dx.nan_to_num(0.0)),
            torch.addcmul(margin, step, d_margin.nan_to_num(0.0)),
        )
        dual, unmet = torch.addcmul(dual, step, d_dual.nan_to_num(0.0)), unmet * (1 - step)
        centring = (1 - step).square().clamp(0.01, 0.5)
    return x[:, 0, :-1], dual[:, 0, :rows]
