"""Private. What this layer offers those above it."""

from ._gradient import (
    PENALTY_GROWTH,
    RATE_DROP,
    ROUNDING,
    ROUNDS,
    SPARE,
    Lagrangian,
    adam,
    decay,
    first_point,
    objective,
)
from ._problem import Problem, Writer, scalars

__all__ = [
    "PENALTY_GROWTH", "RATE_DROP", "ROUNDING", "ROUNDS", "SPARE", "Lagrangian", "Problem", "Writer", "adam", "decay",
    "first_point", "objective", "scalars",
]  # fmt: skip
