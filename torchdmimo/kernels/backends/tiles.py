"""The passes as batched torch tiles, for any device. Nothing here reads a value back to the host."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..inputs import Inputs
from ..laws.law import Law

# Complex entries in one tile. The arcsine holds four tiles at once; a table holds more, and gets smaller ones.
BUDGET = {"cpu": 1 << 17, "other": 1 << 24}
_TABLE_SHARE = 2


class Passes:
    def __init__(self, inputs: Inputs, law: Law, single: bool) -> None:
        self.law, self.antennas = law, inputs.antennas
        self.dtype = torch.complex64 if single else inputs.basis.dtype
        self.basis = inputs.basis.to(self.dtype)
        self.scaled = (inputs.basis * inputs.weight.unsqueeze(-2)).to(self.dtype)
        problems, size, _ = self.basis.shape
        budget = BUDGET.get(self.basis.device.type, BUDGET["other"]) // (1 if law.one_bit else _TABLE_SHARE)
        self.budget, self.weight = budget, inputs.weight
        self.rows = max(1, min(size, budget // size))
        self.members = max(1, budget // (self.rows * size))
        self.whole = self.rows == size and self.members >= problems
        self.kept: Tensor | None = None

    def _tile(self, function: Callable[[Tensor, Any], Tensor], p: slice, i: slice, j: slice) -> Tensor:
        tile = function(self.scaled[p, i] @ self.basis[p, j].mH, self.law.pairs(self.basis, self.antennas, i, j))
        tile.diagonal(dim1=1, dim2=2).zero_()
        return tile

    def _places(self) -> Iterator[tuple[slice, slice, slice]]:
        """Each tile's members, rows and columns. The matrix is Hermitian, so columns start at the diagonal."""
        problems, size, _ = self.basis.shape
        for first in range(0, problems, self.members):
            for top in range(0, size, self.rows):
                yield slice(first, first + self.members), slice(top, top + self.rows), slice(top, None)

    def _multiply(self, make: Callable[[slice, slice, slice], Tensor], operand: Tensor) -> Tensor:
        """The Hermitian matrix whose tiles ``make`` gives, times ``operand [P, ..., N, C]``."""
        if self.whole:
            return make(*next(self._places())) @ operand
        out = torch.zeros_like(operand, memory_format=torch.contiguous_format)
        for p, i, j in self._places():
            tile = make(p, i, j)
            out[p, ..., i, :] += tile @ operand[p, ..., j, :]
            if tile.shape[-1] > self.rows:
                out[p, ..., i.stop :, :] += tile[..., self.rows :].mH @ operand[p, ..., i, :]
        return out

    def apply(self, w: Tensor) -> Tensor:
        def residual(*place: slice) -> Tensor:
            tile = self._tile(self.law.residual, *place) if self.kept is None else self.kept
            self.kept = tile if self.whole else None  # A solve's later passes are then plain products.
            return tile

        return self._multiply(residual, w.to(self.dtype)).to(w.dtype)

    def pullback(self, left: Tensor, right: Tensor) -> Tensor:
        self.kept, wide = None, left.dtype
        left, right = left.to(self.dtype), right.to(self.dtype)

        def weighted(p: slice, i: slice, j: slice) -> Tensor:
            product = torch.view_as_real(left[p, i] @ right[p, j].mH)
            return torch.view_as_complex(product.mul_(self._tile(self.law.slope, p, i, j)))

        return self._multiply(weighted, self.basis).to(wide)

    def jacobian(self, w: Tensor) -> tuple[Tensor, Tensor]:
        step = max(1, self.budget // self.basis.numel())
        columns = w.to(self.dtype).mT.contiguous()
        # With a column w, the pullback z = (slope o (w w^H)) basis gives both results.
        parts = [self._contract(self.rank_one_pullbacks(part)) for part in columns.split(step, 1)]
        stretch, products = parts[0] if len(parts) == 1 else (torch.cat(x, 1) for x in zip(*parts, strict=True))
        return stretch.to(w.real.dtype), products.to(w.real.dtype)

    def _contract(self, z: Tensor) -> tuple[Tensor, Tensor]:
        products = (z.conj() * self.basis.unsqueeze(1)).real
        return (products * self.weight[:, None, None]).sum(-1), products.sum(-2)

    def rank_one_pullbacks(self, columns: Tensor) -> Tensor:
        """``[P, R, N, K]`` for ``[P, R, N]``, from two real matrices: with ``even`` and ``odd`` half the sum and the
        difference of the two slopes, ``slope o m = even o m + odd o conj(m)``, and a product of rank one moves out."""

        def even_and_odd(*place: slice) -> Tensor:
            real, imaginary = self._tile(self.law.slope, *place).unbind(-1)
            return torch.stack([real + imaginary, real - imaginary], 1)

        both = torch.stack([columns.conj(), columns], 1).mT.unsqueeze(-1)
        operand = both * self.basis[:, None, :, None]
        product = self._multiply(even_and_odd, torch.view_as_real(operand).flatten(-3))
        product = torch.view_as_complex(product.unflatten(-1, (*operand.shape[-2:], 2)))
        return (product * both.conj()).mean(1).transpose(1, 2)
