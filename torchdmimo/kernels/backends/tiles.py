"""The passes as batched torch tiles, for any device. Nothing here reads a value back to the host."""

import torch
from torch import Tensor

# Complex entries in one tile. A pass holds at most three tiles.
BUDGET = {"cpu": 1 << 17, "other": 1 << 24}


def one_pass(basis: Tensor, weight: Tensor, left: Tensor | None, right: Tensor) -> Tensor:
    """One pass over ``x = basis diag(weight) basis^H``, ``[P, N, N]`` less its diagonal.

    Without ``left`` it is ``asin(x) right``, and with it ``(asin'(x) o (left right^H)) basis``, where
    ``left right^H`` must be Hermitian. Functions act on real and imaginary parts apart.
    """
    problems, size, _ = basis.shape
    budget = BUDGET.get(basis.device.type, BUDGET["other"])
    rows = max(1, min(size, budget // size))
    members = max(1, budget // (rows * size))
    scaled, operand = basis * weight.unsqueeze(-2), right if left is None else basis
    out = torch.zeros_like(operand, memory_format=torch.contiguous_format)
    for first in range(0, problems, members):
        p = slice(first, first + members)
        for top in range(0, size, rows):
            i, j, beyond = slice(top, top + rows), slice(top, None), slice(top + rows, None)
            tile = scaled[p, i] @ basis[p, j].mH
            parts = torch.view_as_real(tile)
            if left is None:
                parts.clamp_(-1, 1).asin_()
            else:
                parts.square_().neg_().add_(1).clamp_(min=1e-16).rsqrt_()
                parts.mul_(torch.view_as_real(left[p, i] @ right[p, j].mH))
            tile.diagonal(dim1=-2, dim2=-1).zero_()
            out[p, i] += tile @ operand[p, j]
            out[p, beyond] += tile[..., rows:].mH @ operand[p, i]
    return out
