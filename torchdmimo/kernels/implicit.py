"""``C_r`` of ``x = basis diag(weight) basis^H`` without the matrix, on plain tensors with one batch axis.

Operands are in the widest precision; ``single`` lets the O(N^2) passes run in float32.
"""

import torch
from torch import Tensor

from . import layout
from .backends import dense, tiles
from .layout import LAW

# Up to this N, factorising is faster than iterating.
_DIRECT_SIZE = 96


def inner(a: Tensor, b: Tensor) -> Tensor:
    """``Re(a_k^H b_k)`` for each column, ``[..., 1, K]``."""
    return (a.conj() * b).real.sum(-2, keepdim=True)


def _norm(x: Tensor) -> Tensor:
    norm = inner(x, x).sqrt()
    return norm.where(norm > 0, 1)


class Covariance:
    """A batch of covariances. Columns are normalised for the passes, so that any unit suits float32."""

    def __init__(self, basis: Tensor, weight: Tensor, single: bool, fused: bool) -> None:
        self.norm, self.fused, self.single = _norm(basis), fused, single
        self.basis, self.weight = basis / self.norm, weight * self.norm.squeeze(-2).square()
        # The share of each antenna's input that is signal.
        self.signal = ((self.basis.conj() * self.basis).real * self.weight.unsqueeze(-2)).sum(-1, keepdim=True)
        self.fast = (self.signal.amax((-2, -1)) < 1 - 1 / layout.SATURATED) & single
        self.all_fast = single and not fused and bool(self.fast.all())

    def _pass(self, left: Tensor | None, right: Tensor) -> Tensor:
        if self.fused:
            from .backends.cpu import engine

            return engine.one_pass(self.basis, self.weight, left, right, self.fast)
        if not self.all_fast:
            return tiles.one_pass(self.basis, self.weight, left, right)
        left = None if left is None else left.to(torch.complex64)
        return tiles.one_pass(self.basis.to(torch.complex64), self.weight.float(), left, right.to(torch.complex64)).to(
            right.dtype
        )

    def apply(self, w: Tensor) -> Tensor:
        norm = _norm(w)
        return w + self._pass(None, w / norm) * (LAW * norm)

    def pullback(self, a: Tensor, w: Tensor) -> Tensor:
        """``Z``, from which ``Re tr(a^H C_r w)`` has the gradients ``2 weight Z`` and ``Re(basis^H Z)``."""
        norm = _norm(w)
        a, w = a * norm, w / norm
        size = _norm(a.flatten(-2).unsqueeze(-1))
        a = a / size
        return self._pass(torch.cat([a, w], -1), torch.cat([w, a], -1)) * (LAW / 2 * size * self.norm)

    def _factorise(self, right: Tensor, members: Tensor | slice = slice(None)) -> Tensor:
        basis, weight, right = self.basis[members], self.weight[members], right[members]
        step = max(1, tiles.BUDGET["other"] // 4 // basis.shape[-2] ** 2)
        chunks = zip(basis.split(step), weight.split(step), right.split(step), strict=True)
        return torch.cat([dense.solve(dense.covariance(e, q), b) for e, q, b in chunks])

    def solve(self, right: Tensor) -> Tensor:
        """``C_r^-1 right`` by conjugate gradients, preconditioned by the arcsine's linear term."""
        _, size, rank = self.basis.shape
        if size <= max(_DIRECT_SIZE, 2 * rank):
            return self._factorise(right)
        v = self.basis * (LAW * self.weight.unsqueeze(-2)).sqrt()
        inverse = 1 / (1 - LAW * self.signal)
        core = v.mH @ (inverse * v) + torch.eye(rank, dtype=v.dtype, device=v.device)
        factor = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(core).L, (inverse * v).mH, upper=False)

        w, residual = torch.zeros_like(right), right
        direction = inverse * residual - factor.mH @ (factor @ residual)
        error = inner(residual, direction)
        # Here the weights are the result, not a stationary point, so their own error must be small.
        goal = error * (1e-12 if self.single else 1e-22)
        for _ in range(layout.pass_limit(size)):
            active = error > goal
            if not active.any():
                return w
            image = self.apply(direction)
            step = (error / inner(direction, image)).where(active, 0)
            w, residual = w + step * direction, residual - step * image
            z = inverse * residual - factor.mH @ (factor @ residual)
            error, previous = inner(residual, z), error
            direction = z + (error / previous).where(active, 0) * direction
        failed = (error > goal).any(-1).squeeze(-1)
        w[failed] = self._factorise(right, failed)
        return w
