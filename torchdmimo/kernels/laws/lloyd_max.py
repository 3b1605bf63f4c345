"""The quantiser of least mean squared error: each level is its cell's centroid, and each threshold lies midway."""

import math
from typing import Any

import numpy as np

from .quantiser import Quantiser, cell_moments


def design(bits: int) -> Quantiser:
    from scipy.optimize import root
    from scipy.special import ndtri

    def centroids(thresholds: Any) -> Any:
        probability, moment = cell_moments(thresholds)
        return moment / probability

    def off_centre(thresholds: Any) -> Any:
        levels = centroids(thresholds)
        return thresholds - (levels[1:] + levels[:-1]) / 2

    # Many thresholds are spread as the cube root of the input's density. Lloyd's own iteration is far slower.
    start = math.sqrt(3) * ndtri(0.5 + np.arange(1, 2 ** (bits - 1)) / 2**bits)
    thresholds = root(off_centre, start, tol=1e-13).x
    return Quantiser.mirrored(thresholds, centroids(thresholds))
