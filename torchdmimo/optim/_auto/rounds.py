"""Local searches for an objective that is measured on a sample, which is good only near the point it was drawn at.

A *round* is a few steps on one sample. A new one is then drawn, and only its verdict counts.
"""

import torch
from torch import Tensor

from .._objectives.base import Measured, Objective
from .._problem import pick
from .search import TWINS, Found, has_joined
from .sqp import Runs, Stepper

# Steps in a round, and the runs of a problem that go on after the first measurement and after the first round.
_STEPS, _KEPT = 4, (3, 2)
# The longest step, in logarithms, and what is left of it after a round that ended worse than it began.
_REACH, _SHRINK = 1.0, 0.3
# Samples disagree by about this much. A run has converged when a round gains less on its own sample.
_NOISE = 0.02
# A run ends if it trails the best by more than this many times its last round's gain.
_PATIENCE = 2.0


def _rank(runs: Runs, value: Tensor, problems: int, starts: int) -> Tensor:
    """How many runs of its problem are ahead of each."""
    table = value.new_full((problems, starts), torch.inf)
    table[runs.index, runs.slot] = value
    return table.argsort(dim=-1, stable=True).argsort(-1)[runs.index, runs.slot]


def _round(stepper: Stepper, runs: Runs, reach: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Move the runs, or leave them if a new sample finds them worse. Return the gains on the old sample and the new."""
    x, at, before = runs.x, runs.at, stepper.value(runs.at)
    runs.radius, runs.allowance = runs.radius.maximum(reach / 4), torch.zeros_like(reach)
    for _ in range(steps):
        runs.radius = runs.radius.minimum(reach)
        if stepper.advance(runs)[2].all():
            break
    promised, fresh = before - stepper.value(runs.at), stepper.measure(runs.index, runs.x, None)
    gained = before - stepper.value(fresh)
    stay = gained > -_NOISE / 2
    runs.x = pick(stay, runs.x, x)
    runs.at = Measured(*(pick(stay.to(new.device), new, old) for new, old in zip(fresh, at, strict=True)))
    return promised, gained


def search_in_rounds(objective: Objective, members: Tensor, starts: Tensor, iterations: int) -> Found:
    """As :func:`search`, for an objective without constraints."""
    stepper, problems, count = Stepper(objective), len(objective.problem.everyone), len(starts)
    index, slot = members.repeat(count), torch.arange(count, device=members.device).repeat_interleave(len(members))
    x = starts[..., : stepper.size].clamp(stepper.low[members], stepper.high[members])
    fresh = ((x.unsqueeze(1) - x).abs().amax(-1) < TWINS).int().argmax(1).flatten() == slot
    runs = stepper.begin(index[fresh], slot[fresh], x.flatten(0, 1)[fresh])
    points, values = x.new_zeros(problems, count, stepper.size), x.new_full((problems, count), torch.inf)
    reach, settled = torch.full_like(values, _REACH), torch.zeros_like(values, dtype=torch.bool)
    gained, rays = torch.full_like(runs.radius, torch.inf), points.clone()
    for number, taken in enumerate(range(0, iterations + _STEPS, _STEPS)):
        at, value = (runs.index, runs.slot), stepper.value(runs.at)
        points[at], values[at] = runs.x, value
        trailing = value - values.amin(-1)[runs.index] > _PATIENCE * gained.clamp(min=0) + _NOISE
        done = settled[at] | trailing | has_joined(objective, runs, rays, values, value)
        runs = runs.keep(~done & (_rank(runs, value, problems, count) < _KEPT[min(number, 1)]))
        if not len(runs.index) or taken >= iterations:
            break
        at = runs.index, runs.slot
        promised, gained = _round(stepper, runs, reach[at], min(_STEPS, iterations - taken))
        reach[at] *= torch.where(gained < promised / 4, _SHRINK, 1.0)
        settled[at] = (promised < _NOISE) | (reach[at] < _REACH * _SHRINK**1.5)
        gained = gained.where(gained > 0, promised * _SHRINK)
    unfinished = torch.zeros_like(settled)
    unfinished[runs.index, runs.slot] = True
    value, winner = values.min(-1)
    best = objective.problem.everyone, winner
    return Found(torch.nn.functional.pad(points[best], (0, starts.shape[-1] - stepper.size)), value, ~unfinished[best])
