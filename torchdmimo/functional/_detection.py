"""Near-maximum-likelihood detection for one channel: Newton steps, a tree search, a local search.

The log-likelihood is concave in the symbols, so Newton's method finds its continuous peak. The quadratic
model there proposes lattice points, and the exact likelihood chooses among them.
"""

import torch
from torch import Tensor

from ._likelihood import log_cdf, slope_and_curvature, tempered, to_complex
from ._qam import label_bits, level_index, levels, qam_labels, spacing

# Points that the quadratic model puts this many nats behind its best are not worth an exact look.
_MARGIN = 25.0
# Margins that one exact evaluation holds at once.
_BLOCK = 1 << 18


class Likelihood:
    """``signs [T, 2N]`` and ``matrix [2N, 2K]``, as :func:`probit_model` gives them."""

    def __init__(self, signs: Tensor, matrix: Tensor, order: int) -> None:
        self.signs, self.matrix, self.order = signs, matrix, order
        self.levels = levels(order, matrix)

    def cost(self, rows: Tensor, x: Tensor) -> Tensor:
        """Minus the log-likelihood of the points ``x [n, 2K]`` for the observations ``rows [n]``."""
        step = max(1, _BLOCK // len(self.matrix))
        pairs = zip(rows.split(step), x.split(step), strict=True)
        return -torch.cat([log_cdf((part @ self.matrix.T).mul_(self.signs[at])).sum(-1) for at, part in pairs])

    def _derivatives(self, x: Tensor, products: Tensor | None) -> tuple[Tensor, Tensor]:
        slope, curvature = slope_and_curvature((x @ self.matrix.T).mul_(self.signs))
        if products is None:
            hessian = (self.matrix.T * curvature.unsqueeze(-2)) @ self.matrix
        else:
            hessian = (curvature @ products).unflatten(-1, (x.shape[-1], -1))
        return slope.mul_(self.signs) @ self.matrix, hessian

    def peak(self, x: Tensor, steps: int, products: Tensor | None) -> tuple[Tensor, Tensor]:
        """The peak under a Gaussian prior of the symbols' variance, and the Cholesky factor of the Hessian."""
        eye = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        for _ in range(steps):
            gradient, hessian = self._derivatives(x, products)
            # The relative term keeps the factorisation alive when UEs are alike and the SNR is huge.
            ridge = 2 + 1e-5 * hessian.diagonal(dim1=-2, dim2=-1)
            factor = torch.linalg.cholesky(hessian + eye * ridge.unsqueeze(-1))
            step = torch.cholesky_solve((gradient - 2 * x).unsqueeze(-1), factor).squeeze(-1)
            # Where every sign is explained the curvature vanishes, and a full step would overshoot.
            x = x + step / (step.abs().amax(-1, keepdim=True) / 0.5).clamp(min=1)
        return x, factor

    def beam(self, peak: Tensor, factor: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """The ``[T, width, 2K]`` lattice points that a K-best search finds best under the quadratic model."""
        size = peak.shape[-1]
        points, metric = peak.unsqueeze(1), torch.zeros_like(peak[:, :1])
        for axis in reversed(range(size)):
            column = factor[:, None, :, axis]
            known = ((points - peak.unsqueeze(1)) * column).sum(-1, keepdim=True)
            residual = known + column[..., axis, None] * (self.levels - peak[:, None, axis, None])
            # Taking the prior out again leaves the likelihood.
            grown = (metric.unsqueeze(-1) + residual.square() / 2 - self.levels.square()).flatten(1)
            metric, kept = grown.topk(min(width, grown.shape[1]), largest=False)
            points = points.gather(1, (kept // len(self.levels)).unsqueeze(-1).expand(-1, -1, size))
            points[..., axis] = self.levels[kept % len(self.levels)]
        return points, metric

    def _costs(self, rows: Tensor, points: Tensor, wanted: Tensor) -> Tensor:
        costs = torch.full_like(points[..., 0], torch.inf)
        at = wanted.nonzero(as_tuple=True)
        if len(at[0]):
            costs[at] = self.cost(rows[at[0]], points[at])
        return costs

    def search(self, points: Tensor, metric: Tensor) -> Tensor:
        """The likeliest of the beam's points, then moved one level at a time while that helps."""
        best, plausible = points[:, 0].clone(), metric < metric[:, :1] + _MARGIN
        rows = (plausible.sum(-1) > 1).nonzero().squeeze(-1)
        cost, choice = self._costs(rows, points[rows], plausible[rows]).min(-1)
        best[rows] = points[rows, choice]
        # Where even the runner-up was far behind, no neighbour will do better.
        best[rows] = self._climb(rows, best[rows], cost)[0]
        return best

    def _bits(self, points: Tensor) -> Tensor:
        """``[..., K * bits]`` booleans."""
        return label_bits(self.order, points.device)[qam_labels(to_complex(points), self.order)].flatten(-2)

    def _climb(self, rows: Tensor, points: Tensor, cost: Tensor, held: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Move each point one level at a time while that helps, keeping the value of its bit number ``held``."""
        points, cost = points.clone(), cost.clone()
        eye = torch.eye(points.shape[-1], dtype=points.dtype, device=points.device)
        moves = torch.cat([eye, -eye]) * spacing(self.order)
        shifts = self.matrix @ moves.T
        for live in torch.arange(len(rows), device=rows.device).split(max(1, _BLOCK // len(self.matrix))):
            while len(live):
                here, signs = points[live], self.signs[rows[live]]
                slope, curvature = slope_and_curvature((here @ self.matrix.T).mul_(signs))
                neighbours = here.unsqueeze(1) + moves
                # A move is tried if it would pay at a quarter of the present curvature.
                wanted = (slope * signs) @ shifts > curvature @ shifts.square() / 8
                wanted &= neighbours.abs().amax(-1) < self.levels[-1] + 1e-3
                if held is not None:
                    flipped = self._bits(neighbours) != self._bits(here).unsqueeze(1)
                    wanted &= ~flipped.take_along_dim(held[live, None, None], -1).squeeze(-1)
                new, choice = self._costs(rows[live], neighbours, wanted).min(-1)
                better = new < cost[live]
                live = live[better]
                points[live], cost[live] = neighbours[better, choice[better]], new[better]
        return self.levels[level_index(points, self.order)], cost

    def llr(self, best: Tensor, points: Tensor, factor: Tensor) -> Tensor:
        """Max-log LLRs ``[T, K, bits]`` from the beam, and a local search for each bit's best rival."""
        covariance = torch.cholesky_inverse(factor)
        # Moving one axis drags the others along the ridge of the quadratic model.
        drag = covariance / covariance.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        shift = self.levels - best.unsqueeze(-1)
        rivals = (best[:, None, None] + shift.unsqueeze(-1) * drag.unsqueeze(-2)).flatten(1, 2)
        points = torch.cat([best.unsqueeze(1), points, self.levels[level_index(rivals, self.order)]], 1)
        wanted = (points != best.unsqueeze(1)).any(-1)
        wanted[:, 0] = True
        rows = torch.arange(len(best), device=best.device)
        costs, bits = self._costs(rows, points, wanted), self._bits(points)
        cost, choice = costs.unsqueeze(-1).where(bits != bits[:, :1], torch.inf).min(1)
        count = cost.shape[1]
        held = torch.arange(count, device=best.device).repeat(len(best))
        starts = points[rows.unsqueeze(-1), choice].flatten(0, 1)
        rivals, cost = self._climb(rows.repeat_interleave(count), starts, cost.flatten(), held)
        costs = torch.cat([costs, cost.view(-1, count)], 1).unsqueeze(-1)
        bits = torch.cat([bits, self._bits(rivals).view(-1, count, count)], 1)
        llr = costs.where(~bits, torch.inf).amin(1) - costs.where(bits, torch.inf).amin(1)
        return llr.unflatten(-1, (best.shape[-1] // 2, -1))


def detect(signs: Tensor, matrix: Tensor, start: Tensor, order: int, steps: int, width: int, soft: bool) -> Tensor:
    """Decisions ``[T, 2K]`` or, if ``soft``, LLRs, from the linear estimate ``start``; T is taken in blocks."""
    rows, size = matrix.shape
    small = rows * size**2 <= 16 * _BLOCK
    smooth = tempered(matrix, 100.0)
    products = (smooth.unsqueeze(-1) * smooth.unsqueeze(-2)).flatten(1) if small else None
    block = max(1, 2 * _BLOCK // max(rows if small else rows * size // 8, size * (width + 2 * size) // 2))
    out = []
    for part, x in zip(signs.split(block), start.split(block), strict=True):
        likelihood = Likelihood(part, matrix, order)
        peak, factor = Likelihood(part, smooth, order).peak(x.clamp(-1.5, 1.5), steps, products)
        points, metric = likelihood.beam(peak, factor, width)
        best = likelihood.search(points, metric)
        out.append(likelihood.llr(best, points, factor) if soft else best)
    return torch.cat(out)
