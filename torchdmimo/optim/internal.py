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
    lagrangian_value,
)
from ._objectives.max_min import MaxMin
from ._objectives.min_power import MinPower
from ._problem import Problem
from ._progress import Writer, scalars

__all__ = [
    "PENALTY_GROWTH", "RATE_DROP", "ROUNDING", "ROUNDS", "SPARE", "Lagrangian", "MaxMin", "MinPower", "Problem",
    "Writer", "adam", "decay", "first_point", "lagrangian_value", "scalars",
]  # fmt: skip
