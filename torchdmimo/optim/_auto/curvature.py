"""Damped BFGS estimates of the Lagrangian's Hessian, one for each run, and the Newton systems that they are part of.

Both kinds solve, for a step ``(d, t)`` of :mod:`.qp`, with ``c = J d + t``::

    (H + diag(bounds)) d + J^T (rows c) = right,    sum(rows c) + own t = right_t
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._problem import pick

# Before any step, the curvature by each logarithm.
_FIRST = 0.1
# Powell's damping: a step is credited with at least this share of the curvature that the estimate had along it.
_DAMPING = 0.2
# A shorter step's change of gradient is mostly rounding.
_SHORTEST = 1e-5
# The steps that are stored instead of the matrix, which makes a solve linear in the variables.
_MEMORY = 10
# The least curvature of a variable that hardly matters. It still keeps the Newton system well conditioned.
_FAINT = 1e-5


def _damped(step: Tensor, change: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
    """The change of gradient that keeps the estimate positive definite, and whether to use it."""
    model, seen = (step * image).sum(-1, keepdim=True), (step * change).sum(-1, keepdim=True)
    mix = ((1 - _DAMPING) * model / (model - seen)).where(seen < _DAMPING * model, 1)
    change = mix * change + (1 - mix) * image
    return change, ((step * change).sum(-1) > 0) & change.isfinite().all(-1) & (step.abs().amax(-1) > _SHORTEST)


class Dense(NamedTuple):
    matrix: Tensor

    def times(self, x: Tensor) -> Tensor:
        return (self.matrix * x.unsqueeze(-2)).sum(-1)

    def updated(self, step: Tensor, change: Tensor, scale: Tensor) -> "Dense":
        image = self.times(step)
        change, usable = _damped(step, change, image)
        up, down = (x * (step * x).sum(-1, keepdim=True).rsqrt() for x in (change, image))
        new = self.matrix + up.unsqueeze(-1) * up.unsqueeze(-2) - down.unsqueeze(-1) * down.unsqueeze(-2)
        return Dense(pick(usable & new.sum((-2, -1)).isfinite(), new, self.matrix))

    def solve(self, sides: Tensor, rows: Tensor, diagonal: Tensor, right: Tensor) -> Tensor:
        """``sides`` is ``[J, 1]``; ``diagonal``, ``right`` and the result have ``t`` last."""
        system = (sides.mT * rows.unsqueeze(-2)) @ sides
        system[:, :-1, :-1].add_(self.matrix)
        system.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return torch.linalg.solve_ex(system, right).result


class Limited(NamedTuple):
    """The compact form of Byrd, Nocedal and Schnabel: ``diag(base) - factor^T middle^-1 factor``.

    Far RRHs matter thousands of times less than near ones, and each variable's curvature is of the order of its
    slope, as for an exponential. So ``base`` follows the slopes, and the stored steps correct it.
    """

    base: Tensor
    steps: Tensor
    changes: Tensor
    factor: Tensor
    middle: Tensor
    reduced: Tensor  # middle^-1 factor

    @classmethod
    def of(cls, scale: Tensor, steps: Tensor, changes: Tensor) -> "Limited":
        """Steps that are all zero count for nothing."""
        base, products = scale.clamp(min=_FAINT), steps @ changes.mT
        factor, lower = torch.cat([steps * base.unsqueeze(-2), changes], -2), products.tril(-1)
        own = products.diagonal(dim1=-2, dim2=-1)
        unused = torch.diag_embed((own == 0).to(own.dtype))
        top = torch.cat([factor[:, : len(own[0])] @ steps.mT + unused, lower], -1)
        middle = torch.cat([top, torch.cat([lower.mT, -torch.diag_embed(own) - unused], -1)], -2)
        return cls(base, steps, changes, factor, middle, torch.linalg.solve_ex(middle, factor).result.nan_to_num(0.0))

    def times(self, x: Tensor) -> Tensor:
        return self.base * x - ((self.reduced @ x.unsqueeze(-1)).mT @ self.factor).squeeze(-2)

    def updated(self, step: Tensor, change: Tensor, scale: Tensor) -> "Limited":
        change, usable = _damped(step, change, self.times(step))
        unit = step.norm(dim=-1, keepdim=True)
        new = [pick(usable, x / unit, torch.zeros_like(x)).unsqueeze(1) for x in (step, change)]
        steps, changes = (torch.cat([old, x], 1)[:, -_MEMORY:] for old, x in zip(self[1:3], new, strict=True))
        return Limited.of(scale, steps, changes)

    def solve(self, sides: Tensor, rows: Tensor, diagonal: Tensor, right: Tensor) -> Tensor:
        """By Woodbury's identity, with one unknown for each stored vector, each row and ``t``."""
        inverse, stored = 1 / (self.base + diagonal[:, :-1]), self.factor.shape[1]
        tall = torch.cat([self.factor, sides[..., :-1], torch.zeros_like(sides[:, :1, :-1])], 1)
        scaled = tall * inverse.unsqueeze(-2)
        system, known = scaled @ tall.mT, (scaled @ right[:, :-1, None]).squeeze(-1)
        system[:, :stored, :stored] -= self.middle
        system[:, stored:-1, -1] = system[:, -1, stored:-1] = -1
        system.diagonal(dim1=-2, dim2=-1)[:, stored:] += torch.cat([1 / rows, -diagonal[:, -1:]], -1)
        known[:, -1] = -right[:, -1]
        found = torch.linalg.solve_ex(system, known).result
        return torch.cat([inverse * right[:, :-1] - (found.unsqueeze(-2) @ scaled).squeeze(-2), found[:, -1:]], -1)


Curvature = Dense | Limited


def first_guess(scale: Tensor, wide: bool) -> Curvature:
    """``scale [runs, variables]`` is the size of each variable's slopes."""
    runs, size = scale.shape
    if not wide:
        return Dense(_FIRST * torch.eye(size, dtype=scale.dtype, device=scale.device).expand(runs, -1, -1))
    return Limited.of(scale, *scale.new_zeros(2, runs, 1, size))
