"""Symmetric elimination of a small Hermitian positive definite matrix, compiled, on planar rows."""

from typing import Any

from .jit import inner
from .planar import mix, start, subtract


@inner
def factorise(rows: Any) -> bool:
    """Overwrite the upper triangle, which alone is read; say whether all pivots were positive."""
    for i in range(len(rows)):
        for j in range(i):
            pivot = 1 / rows[j, 0, j]
            subtract(start(rows, i), start(rows, j), pivot * rows[j, 0, i], -pivot * rows[j, 1, i], i, rows.shape[2])
        if not rows[i, 0, i] > 0:
            return False
    return True


@inner
def substitute(rows: Any, right: Any) -> None:
    """Overwrite the rows of ``right`` with those of the solution."""
    size, _, width = right.shape
    for i in range(size):
        for j in range(i):
            subtract(start(right, i), start(right, j), rows[j, 0, i], -rows[j, 1, i], 0, width)
        mix(start(right, i), 1 / rows[i, 0, i], start(right, i), 0.0, start(right, i), width)
    for i in range(size - 1, -1, -1):
        pivot = 1 / rows[i, 0, i]
        for j in range(i + 1, size):
            subtract(start(right, i), start(right, j), pivot * rows[i, 0, j], pivot * rows[i, 1, j], 0, width)
