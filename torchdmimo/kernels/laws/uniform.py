"""The uniform mid-rise quantiser, at the step of least mean squared error."""

import numpy as np

from .quantiser import Quantiser, cell_moments


def design(bits: int) -> Quantiser:
    from scipy.optimize import brentq

    index = np.arange(2 ** (bits - 1))

    def error_along_output(step: float) -> float:
        probability, moment = cell_moments(step * index[1:])
        return float((index + 0.5) @ (moment - step * (index + 0.5) * probability))

    step = brentq(error_along_output, 1e-3, 2.0, xtol=1e-15)
    return Quantiser.mirrored(step * index[1:], index + 0.5)
