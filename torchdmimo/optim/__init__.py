"""Solvers for the UE powers and the RRH dither."""

from ._auto import Auto
from ._bcd import BCD, dither_rule
from ._gradient import Gradient
from ._objectives.custom import maximize
from ._objectives.max_min import max_min_sindr
from ._objectives.min_power import min_power
from ._objectives.min_ser import min_ser
from ._objectives.sum_rate import max_sum_rate
from ._solution import Solution

__all__ = [
    "BCD", "Auto", "Gradient", "Solution", "dither_rule", "max_min_sindr", "max_sum_rate", "maximize", "min_power",
    "min_ser",
]  # fmt: skip
