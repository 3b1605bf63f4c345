"""Trust-region sequential quadratic programming in logarithms, from many starts at once.

With ``c = log(SINDR / target)`` and ``t = max(-c)``, max-min minimises ``t``, and min-power minimises
``log(sum(power))`` plus an exact penalty on ``t > 0``. Each step costs one SINDR with its Jacobian; the
curvature is a damped BFGS estimate. A *run* is one start of one problem.
"""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from .._problem import Problem, pick
from .qp import solve_step

# The most that a step pays, in log power, to gain one unit of log SINDR.
_PRICE = 300.0
# The slack of a UE that is not served, and the lower bound on max-min's t: both too far away to bind.
_FAR = 10.0
# A run ends early within _NEAR of a better one or, after _GRACE steps, if it trails the best by more than
# _PATIENCE times what its last step promised.
_NEAR, _GRACE, _PATIENCE = 0.3, 3, 30.0


@dataclass
class _Runs:
    index: Tensor  # the problem of each run
    slot: Tensor  # its place in the table of starts
    x: Tensor
    low: Tensor
    high: Tensor
    cost: Tensor
    gradient: Tensor
    slack: Tensor
    jacobian: Tensor
    warm: Tensor
    hessian: Tensor  # of the Lagrangian, per unit of the multipliers' sum
    scale: Tensor  # that sum
    radius: Tensor
    promise: Tensor  # the decrease that the last step's model predicted
    allowance: Tensor  # how far the merit may rise, as it does on curved constraints near the optimum

    def keep(self, mask: Tensor) -> "_Runs":
        rows = mask.nonzero().squeeze(-1)
        return self if len(rows) == len(mask) else _Runs(*(getattr(self, f.name)[rows] for f in fields(self)))


@dataclass
class Found:
    """The best point of each problem, in logarithms; ``value`` is infinite if min-power found none feasible."""

    x: Tensor
    value: Tensor
    converged: Tensor


def _bfgs(hessian: Tensor, step: Tensor, change: Tensor) -> Tensor:
    """Powell's damped update, which stays positive definite."""
    image = (hessian * step.unsqueeze(-2)).sum(-1)
    model, seen = (step * image).sum(-1, keepdim=True), (step * change).sum(-1, keepdim=True)
    mix = (0.8 * model / (model - seen)).where(seen < 0.2 * model, 1)
    change = mix * change + (1 - mix) * image
    up, down = change * (step * change).sum(-1, keepdim=True).rsqrt(), image * model.rsqrt()
    new = hessian + up.unsqueeze(-1) * up.unsqueeze(-2) - down.unsqueeze(-1) * down.unsqueeze(-2)
    return pick(new.sum((-2, -1)).isfinite() & (step.abs().amax(-1) > 1e-5), new, hessian)


class Search:
    """Local searches for the least power if ``thrift``, and otherwise for the largest least SINDR over target."""

    def __init__(self, problem: Problem, thrift: bool) -> None:
        self.problem, self.thrift = problem, thrift
        self.ues = problem.cap.shape[-1]
        self.size = self.ues + (problem.floor.shape[-1] if problem.dither else 0)
        # Targets are aimed at with this much to spare, so that rounding cannot leave a UE below one.
        self.spare = 2e-5 if problem.single else 1e-7
        self.tolerance = 3e-6 if problem.single else 1e-8
        # No UE's SINDR exceeds the array's unquantised SNR, and no RRH gains from noise far above its signal.
        antennas = problem.csi.h.shape[-2]
        unit = 1 / (antennas * problem.snr.sum(-2)).where(problem.served, 1)
        least = 1e-6 * (problem.cap / unit).amin(-1, keepdim=True).clamp(max=1) * unit * problem.target.clamp(max=1)
        low = torch.cat([least.log(), torch.zeros_like(problem.floor)], -1)
        high = torch.cat([problem.cap.log(), (2 + 1e4 * problem.received(problem.cap)).log()], -1)
        self.low, self.high = low[:, : self.size], high[:, : self.size]

    def point(self, index: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        floor = self.problem.floor[index]
        return x[:, : self.ues].exp(), floor * x[:, self.ues :].exp() if self.problem.dither else floor

    def _measure(self, index: Tensor, x: Tensor, warm: Tensor | None) -> dict[str, Tensor]:
        problem, (power, noise) = self.problem, self.point(index, x)
        sindr, warm, jacobian = problem.evaluate(index, power, noise, warm, jacobian=True)
        served = problem.served[index]
        slack = problem.ratio(index, sindr).clamp(min=1e-30).log() - (self.spare if self.thrift else 0)
        slack = slack.minimum(slack.amin(-1, keepdim=True).clamp(max=100) + _FAR)
        cost, gradient = torch.zeros_like(x[:, 0]), torch.zeros_like(x)
        if self.thrift:
            total = (power * served).sum(-1).clamp(min=1e-300)
            cost, gradient[:, : self.ues] = total.log(), power * served / total.unsqueeze(-1)
        problem.log(index, power, noise, sindr, self._merit(cost, slack, _PRICE))
        return {
            "x": x,
            "cost": cost,
            "gradient": gradient,
            "slack": slack,
            "jacobian": jacobian[..., : self.size],
            "warm": warm,
        }

    def _merit(self, cost: Tensor, slack: Tensor, weight: Any) -> Tensor:
        shortfall = -slack.amin(-1)
        return cost + weight * shortfall.clamp(min=0) if self.thrift else shortfall

    def _value(self, point: dict[str, Tensor]) -> Tensor:
        shortfall = -point["slack"].amin(-1)
        return point["cost"].where(shortfall < self.spare / 2, torch.inf) if self.thrift else shortfall

    def _advance(self, runs: _Runs) -> tuple[dict[str, Tensor], Tensor]:
        """Take one step of every run; return the trial points and which runs have converged."""
        radius = runs.radius.unsqueeze(-1)
        low, high = (runs.low - runs.x).maximum(-radius), (runs.high - runs.x).minimum(radius)
        # The program is divided by the multipliers' sum, which keeps its numbers of order one.
        scale = runs.scale.unsqueeze(-1)
        least = torch.zeros_like(runs.cost) if self.thrift else -runs.slack.amin(-1) - 2 * _FAR
        accuracy = (1e-3 * runs.promise / runs.scale).clamp(0.03 * self.tolerance, 1e-3)
        price = _PRICE / scale if self.thrift else torch.ones_like(scale)
        step, dual = solve_step(
            runs.hessian, runs.gradient / scale, runs.slack, runs.jacobian, low, high, price, least, accuracy
        )
        total = (dual.sum(-1) * runs.scale).clamp(min=1)
        weight = (1.5 * total).clamp(max=_PRICE)
        curvature = runs.scale * (step.unsqueeze(-1) * runs.hessian * step.unsqueeze(-2)).sum((-2, -1)) / 2
        linear = runs.slack + (runs.jacobian * step.unsqueeze(-2)).sum(-1)
        merit = self._merit(runs.cost, runs.slack, weight)
        runs.promise = merit - self._merit(runs.cost + (runs.gradient * step).sum(-1), linear, weight) - curvature

        trial = self._measure(runs.index, (runs.x + step).clamp(runs.low, runs.high), runs.warm)
        gain = merit - self._merit(trial["cost"], trial["slack"], weight)
        share = (dual * scale / total.unsqueeze(-1)).unsqueeze(-1)
        change = (trial["gradient"] - runs.gradient) / total.unsqueeze(-1) - (
            share * (trial["jacobian"] - runs.jacobian)
        ).sum(-2)
        runs.hessian = _bfgs(runs.hessian, step, change)
        # The Lagrangian's decrease is what the step gains once the next one has levelled the constraints again.
        levelled = runs.promise + curvature - total * (step * change).sum(-1) / 2
        accept = gain > -runs.allowance * (levelled > 0)
        length = step.abs().amax(-1)
        good = (gain > 0.5 * runs.promise) | (accept & (levelled > 0.7 * runs.promise) & (gain > 0))
        runs.radius = torch.where(accept, runs.radius.maximum(2 * length * good).clamp(max=5), 0.4 * length)
        runs.allowance = torch.where(
            gain > 0,
            (runs.allowance + gain).minimum(2 * runs.promise.abs() + gain) * 0.9,
            runs.allowance * 0.3,
        )
        runs.scale = total if self.thrift else runs.scale
        for name, value in trial.items():
            setattr(runs, name, value if name == "warm" else pick(accept, value, getattr(runs, name)))
        # A program that was solved only roughly may promise nothing though there is more to gain.
        return trial, ((runs.promise < self.tolerance * total) & (accuracy < self.tolerance)) | (runs.radius < 1e-6)

    def _redundant(self, runs: _Runs, table: Tensor, values: Tensor, estimate: Tensor) -> Tensor:
        """Runs that have come near a better run of the same problem."""
        x = runs.x
        if self.problem.dither and not self.thrift:  # Optima come in rays.
            x = x - x[:, : self.ues].mean(-1, keepdim=True)
        table[runs.index, runs.slot], values[runs.index, runs.slot] = x, estimate
        close = (table[runs.index] - x.unsqueeze(-2)).abs().amax(-1) < _NEAR
        others, earlier = (
            values[runs.index],
            torch.arange(values.shape[1], device=x.device) < runs.slot.unsqueeze(-1),
        )
        better = (others < estimate.unsqueeze(-1)) | ((others == estimate.unsqueeze(-1)) & earlier)
        return (close & better).any(-1)

    def run(self, members: Tensor, starts: Tensor, iterations: int) -> Found:
        """Search from ``starts [S, len(members), K + B]``; the result has a row for every problem."""
        problems, count = len(self.low), len(starts)
        index = members.repeat(count)
        slot = torch.arange(count, device=index.device).repeat_interleave(len(members))
        low, high = self.low[index], self.high[index]
        x = starts[..., : self.size].flatten(0, 1).clamp(low, high)
        table, values = x.new_zeros(problems, count, self.size), x.new_full((problems, count), torch.inf)
        table[index, slot] = x
        twins = (table[index] - x.unsqueeze(-2)).abs().amax(-1) < 0.5
        fresh = twins.int().argmax(-1) == slot
        index, slot, x, low, high = (v[fresh] for v in (index, slot, x, low, high))

        trial, ones = self._measure(index, x, None), torch.ones_like(x[:, 0])
        hessian = 0.1 * torch.eye(self.size, dtype=x.dtype, device=x.device).expand(len(x), -1, -1)
        runs = _Runs(
            index,
            slot,
            **trial,
            low=low,
            high=high,
            hessian=hessian,
            scale=ones,
            radius=1.5 * ones,
            promise=ones,
            allowance=0 * ones,
        )
        best_x, best = table.clone(), values.clone()
        unfinished, done = torch.zeros_like(best, dtype=torch.bool), torch.zeros_like(index, dtype=torch.bool)
        for iteration in range(iterations + 1):
            at, value = (runs.index, runs.slot), self._value(trial)
            best_x[at], best[at] = pick(value < best[at], trial["x"], best_x[at]), value.minimum(best[at])
            if iteration:
                estimate = runs.cost - runs.scale * runs.slack.amin(-1)
                behind = estimate - best.amin(-1)[runs.index]
                done |= self._redundant(runs, table, values, estimate) & (behind > 0)
                done |= (iteration >= _GRACE) & (behind > _PATIENCE * runs.promise) & (runs.radius > 0.05)
            runs = runs.keep(~done)
            if not len(runs.index) or iteration == iterations:
                break
            trial, done = self._advance(runs)
        unfinished[runs.index, runs.slot] = runs.promise > 1e-4 * runs.scale
        value, winner = best.min(-1)
        return Found(best_x[self.problem.everyone, winner], value, ~unfinished[self.problem.everyone, winner])
