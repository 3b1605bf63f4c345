"""One step of trust-region sequential quadratic programming in logarithms, for many runs at once.

With ``t = max(-slack)``, it lowers ``cost + t``, or for a constrained objective the cost plus an exact penalty on
``t > 0``. Each step costs one measurement with its Jacobian. A *run* is one start of one problem.
"""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._objectives.base import FAR, Measured, Objective
from .._problem import pick
from .curvature import Curvature, first_guess
from .qp import Program, solve_step

# The most that a step pays, in log cost, to gain one unit of slack, and the penalty's margin over the multipliers.
_PRICE, _PENALTY_MARGIN = 300.0, 1.5
# Trust radii, in logarithms: the first, the largest, and that at which a run has stalled.
_FIRST_RADIUS, _LARGEST_RADIUS, _STALLED_RADIUS = 1.5, 5.0, 1e-6
# The next radius over a step's length, after a good step and after a rejected one.
_GROW, _SHRINK = 2.0, 0.4
# A step is good if the merit, or else the Lagrangian, falls by this share of the predicted decrease.
_GOOD_MERIT, _GOOD_LAGRANGIAN = 0.5, 0.7
# What is left of the allowance for a rise after a step that gained, and after one that did not.
_KEEP_AFTER_GAIN, _KEEP_AFTER_LOSS = 0.9, 0.3
# A program is solved to this share of the last predicted decrease, but no finer than the second share of the tolerance.
_ROUGH, _FINEST = 1e-3, 0.03


@dataclass
class Runs:
    index: Tensor  # the problem of each run
    slot: Tensor  # its place in the table of starts
    x: Tensor
    at: Measured
    hessian: Curvature  # of the Lagrangian, per unit of the scale
    pressure: Tensor  # the multipliers' sum
    radius: Tensor
    predicted: Tensor  # the decrease that the last step's model predicted
    allowance: Tensor  # how far the merit may rise, as it does on curved constraints near the optimum

    @property
    def scale(self) -> Tensor:
        return self.pressure.clamp(min=1)

    def keep(self, mask: Tensor) -> "Runs":
        def select(x: Any) -> Any:
            return x[rows] if isinstance(x, Tensor) else type(x)(*(part[rows] for part in x))

        rows = mask.nonzero().squeeze(-1)
        return self if len(rows) == len(mask) else Runs(*(select(getattr(self, f.name)) for f in fields(self)))


def _slope_sizes(at: Measured, share: Tensor, total: Tensor) -> Tensor:
    return at.gradient.abs() / total + (share * at.jacobian.abs()).sum(-2)


class Stepper:
    def __init__(self, objective: Objective) -> None:
        self.objective, problem = objective, objective.problem
        self.problem, self.ues = problem, problem.cap.shape[-1]
        self.size = self.ues + (problem.floor.shape[-1] if problem.dither else 0)
        self.low, self.high = (bound[:, : self.size] for bound in problem.bounds())
        self.spare = problem.spare if objective.constrained else 0.0

    def point(self, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        floor = self.problem.floor[index]
        return x[:, : self.ues].exp(), floor * x[:, self.ues :].exp() if self.problem.dither else floor

    def measure(self, index: Tensor, x: Tensor, warm: Tensor | None) -> Measured:
        cost, gradient, slack, jacobian, warm = self.objective.measure(index, *self.point(index, x), warm)
        return Measured(cost, gradient[:, : self.size], slack - self.spare, jacobian[..., : self.size], warm)

    def _merit(self, cost: Tensor, slack: Tensor, weight: Tensor) -> Tensor:
        shortfall = -slack.amin(-1)
        return cost + (weight * shortfall.clamp(min=0) if self.objective.constrained else shortfall)

    def value(self, at: Measured) -> Tensor:
        """Infinite where a constraint is not met."""
        shortfall = -at.slack.amin(-1)
        return (
            at.cost.where(shortfall < self.spare / 2, torch.inf) if self.objective.constrained else at.cost + shortfall
        )

    def begin(self, index: Tensor, slot: Tensor, x: Tensor) -> Runs:
        at, ones = self.measure(index, x, None), torch.ones_like(x[:, 0])
        hessian = first_guess(
            _slope_sizes(at, ones.new_full((), 1 / at.slack.shape[-1]), ones.unsqueeze(-1)), self.problem.is_wide
        )
        return Runs(index, slot, x, at, hessian, ones, _FIRST_RADIUS * ones, ones, 0 * ones)

    def _propose(self, runs: Runs, accuracy: Tensor) -> tuple[Tensor, Tensor]:
        """The step and the rows' multipliers. The program is divided by the scale, which keeps its numbers near 1."""
        at, radius, scale = runs.at, runs.radius.unsqueeze(-1), runs.scale.unsqueeze(-1)
        low, high = (self.low[runs.index] - runs.x).maximum(-radius), (self.high[runs.index] - runs.x).minimum(radius)
        if self.objective.constrained:
            price, least = _PRICE / scale, torch.zeros_like(scale)
        else:
            price, least = torch.ones_like(scale), -at.slack.amin(-1, keepdim=True) - 2 * FAR
        program = Program(at.gradient / scale, at.slack, at.jacobian, low, high, price, least)
        step, dual = solve_step(runs.hessian, program, accuracy)
        return step, dual * scale

    def advance(self, runs: Runs) -> tuple[Tensor, Measured, Tensor]:
        """Take one step of every run; return the trial points, their measurements, and which runs have converged."""
        at, tolerance = runs.at, self.problem.tolerance
        accuracy = (_ROUGH * runs.predicted / runs.scale).clamp(_FINEST * tolerance, _ROUGH)
        step, dual = self._propose(runs, accuracy)
        total = dual.sum(-1).clamp(min=1)
        weight = (_PENALTY_MARGIN * total).clamp(max=_PRICE)
        curvature = runs.scale * (step * runs.hessian.times(step)).sum(-1) / 2
        linear, merit = at.slack + (at.jacobian * step.unsqueeze(-2)).sum(-1), self._merit(at.cost, at.slack, weight)
        runs.predicted = merit - self._merit(at.cost + (at.gradient * step).sum(-1), linear, weight) - curvature

        x = (runs.x + step).clamp(self.low[runs.index], self.high[runs.index])
        trial = self.measure(runs.index, x, at.warm)
        gain, share = merit - self._merit(trial.cost, trial.slack, weight), (dual / total.unsqueeze(-1)).unsqueeze(-1)
        change = (trial.gradient - at.gradient) / total.unsqueeze(-1) - (share * (trial.jacobian - at.jacobian)).sum(-2)
        # The Lagrangian's decrease is what the step gains once the next one has levelled the constraints again.
        levelled = runs.predicted + curvature - total * (step * change).sum(-1) / 2
        accept, length = gain > -runs.allowance * (levelled > 0), step.abs().amax(-1)
        good = (gain > _GOOD_MERIT * runs.predicted) | ((levelled > _GOOD_LAGRANGIAN * runs.predicted) & (gain > 0))
        grown = runs.radius.maximum(_GROW * length * good).clamp(max=_LARGEST_RADIUS)
        earned = (runs.allowance + gain).minimum(2 * runs.predicted.abs() + gain)
        runs.radius = grown.where(accept, _SHRINK * length)
        runs.allowance = (_KEEP_AFTER_GAIN * earned).where(gain > 0, _KEEP_AFTER_LOSS * runs.allowance)
        runs.pressure = dual.sum(-1) if self.objective.constrained else runs.pressure
        runs.x = pick(accept, x, runs.x)
        runs.at = Measured(*(pick(accept, new, old) for new, old in zip(trial[:-1], at, strict=False)), trial.warm)  # type: ignore[call-arg]
        runs.hessian = runs.hessian.updated(step, change, _slope_sizes(runs.at, share, total.unsqueeze(-1)))
        # A program that was solved only roughly may predict nothing though there is more to gain.
        settled = (runs.predicted < tolerance * total) & (accuracy < tolerance)
        return x, trial, settled | (runs.radius < _STALLED_RADIUS)
