"""Solvers for the UE powers and the RRH dither."""

from ._auto import Auto
from ._bcd import BCD, dither_rule
from ._gradient import Gradient
from ._solution import Solution
from ._solve import max_min_sindr, min_power

__all__ = ["BCD", "Auto", "Gradient", "Solution", "dither_rule", "max_min_sindr", "min_power"]
