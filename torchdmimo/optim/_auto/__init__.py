"""The default solver."""

from dataclasses import dataclass

import torch

from ... import _checks
from .._problem import Outcome, Problem
from .._solution import Stop
from .._starts import logarithms, starts
from .sqp import Found, Search


@dataclass(frozen=True)
class Auto:
    """``method="auto"``: sequential quadratic programming from one start per peak of the SINDR.

    Args:
        extra_starts: quasi-random starts beside those. By default small networks, which have more local
            optima and are cheap, get more.
        search: if false, only refine the ``initial`` point.
        iterations: the most steps from one start.

    Example:
        >>> csi = td.CSI(torch.ones(1, 1, 1, dtype=torch.complex64))
        >>> td.max_min_sindr(csi, max_power=1.0, noise_floor=1.0, method=td.optim.Auto(extra_starts=64)).sindr
        tensor([0.4669])
    """

    extra_starts: int | None = None
    search: bool = True
    iterations: int = 150

    def __post_init__(self) -> None:
        _checks.count_fields(self, iterations=1)
        if self.extra_starts is not None:
            _checks.count_fields(self, extra_starts=0)

    def _search(self, problem: Problem, thrift: bool, members: torch.Tensor) -> Found:
        points = []
        if problem.initial is not None:
            points.append(logarithms(problem.initial[0], problem.initial[1] / problem.floor).unsqueeze(0))
        elif not self.search:
            raise ValueError("Auto(search=False) needs an initial point")
        if self.search:
            size = problem.csi.h.shape[-3] * problem.csi.h.shape[-2]
            rugged = problem.receiver == "bmrc" and problem.dither and not problem.csi.adc._law.one_bit
            extra = min(64 if rugged else 16, (8192 if rugged else 2048) // size)
            extra = extra if self.extra_starts is None else self.extra_starts
            points.append(starts(problem, thrift, extra))
        return Search(problem, thrift).run(members, torch.cat(points)[:, members], self.iterations)

    def _solve(self, problem: Problem) -> Outcome:
        found = self._search(problem, problem.is_min_power, problem.everyone)
        x, converged, missed = found.x, found.converged, found.value.isinf()
        if problem.is_min_power and missed.any():
            # Find the point that comes nearest to the targets. If it meets them after all, descend from it.
            nearest = self._search(problem, False, missed.nonzero().squeeze(-1))
            x[missed], converged[missed] = nearest.x[missed], nearest.converged[missed]
            members = (missed & (nearest.value < 0)).nonzero().squeeze(-1)
            if len(members):
                found = Search(problem, True).run(members, x[members].unsqueeze(0), self.iterations)
                met = found.value.isfinite()
                x[met], converged[met] = found.x[met], found.converged[met]
        power, noise = Search(problem, False).point(problem.everyone, x)
        return Outcome(power, noise, torch.where(converged, Stop.CONVERGED, Stop.ITERATIONS))
