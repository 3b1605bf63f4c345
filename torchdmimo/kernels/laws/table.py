"""The correlation of two quantisers' outputs, by Price's theorem, as piecewise polynomials.

For inputs of correlation ``x`` the outputs have ``gain_a gain_b x + residual(x)``. With ``s = sqrt(1 - x^2)``, both
``residual / x`` and ``s`` times the residual's slope are smooth in ``s``, but a fine quantiser gives them features
as narrow as its step near ``s = 0``. So each octave of ``OFFSET + STRETCH s`` has a polynomial of its own, in
the mantissa less 1.5: a float's bits then give the octave and the variable, and one vector holds all the octaves.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .quantiser import Quantiser

OCTAVES = 16
OFFSET = 2.0 ** (1 - OCTAVES)
STRETCH = 2 - 2 * OFFSET
# Up to this correlation, one polynomial in x^2 with so many terms serves, in single and in double precision.
SMALL, SMALL_TERMS = 0.5, (6, 13)

# The error allowed, as a share of the distortion, in single and in double precision. A gradient needs less.
_VALUE_ERROR, _SLOPE_ERROR = (2e-7, 1e-12), (1e-5, 1e-10)
# Single precision is used only where s is above this octave's start.
_LOWEST_SINGLE = 8
# Chebyshev nodes in an octave. The coefficients fall about fourfold each, so the last are rounding.
_NODES = 28
_POINTS = chebyshev.chebpts1(_NODES)
# Two thresholds this many times s apart are never crossed together.
_APART = 13.0


def _cosines(octave: int, points: Any) -> Any:
    return ((points + 3) / 2 * OFFSET * 2**octave - OFFSET) / STRETCH


def _price(a: Quantiser, b: Quantiser, s: Any) -> Any:
    """``s`` times the slope: over all pairs of thresholds, both jumps times the bivariate normal density."""
    gap, product = np.subtract.outer(a.thresholds, b.thresholds), np.multiply.outer(a.thresholds, b.thresholds)
    near = np.abs(gap) <= _APART * s.max()
    jumps = np.multiply.outer(a.jumps, b.jumps)[near]
    exponent = np.multiply.outer(0.5 / s**2, gap[near] ** 2) + np.multiply.outer(
        1 / (1 + np.sqrt(1 - s**2)), product[near]
    )
    return np.exp(-np.minimum(exponent, 700)) @ jumps / (2 * math.pi)


def _points_in(octave: int, s: Any) -> Any:
    return 2 * (OFFSET + STRETCH * s) / (OFFSET * 2**octave) - 3


@cache
def _series(a: Quantiser, b: Quantiser, whole: bool) -> tuple[Any, Any]:
    """Chebyshev coefficients ``[octave, term]`` of the value over ``x`` and of the slope times ``s``: those of the
    residual or, if ``whole``, with the linear term."""
    linear = 0.0 if whole else a.gain * b.gain
    values, slopes = np.zeros((2, OCTAVES, _NODES))
    nodes, weights = legendre.leggauss(_NODES)
    start = below = 0.0  # The angle asin(x) at which an octave starts, and the value there.
    for octave in reversed(range(OCTAVES)):
        s = _cosines(octave, _POINTS)
        slopes[octave] = chebyshev.chebfit(_POINTS, _price(a, b, s) - linear * s, _NODES - 1)
        ends = np.arccos(np.append(s, _cosines(octave, -1.0)))
        angles = start + np.multiply.outer(ends - start, (nodes + 1) / 2)
        grown = chebyshev.chebval(_points_in(octave, np.cos(angles)), slopes[octave]) @ weights * (ends - start) / 2
        values[octave] = chebyshev.chebfit(_POINTS, ((below + grown) / np.sin(ends))[:-1], _NODES - 1)
        start, below = ends[-1], below + grown[-1]
    return values, slopes


def _powers(series: Any, low: float, high: float) -> Any:
    """A Chebyshev series over ``[low, high]`` as powers of the variable, lowest first."""
    powers = chebyshev.Chebyshev(series, [low, high]).convert(kind=np.polynomial.Polynomial).coef
    return np.pad(powers, (0, len(series) - len(powers)))


@cache
def _to_powers(terms: int) -> Any:
    return np.stack([_powers(unit, -0.5, 0.5) for unit in np.eye(terms)], -1)


def octaves(a: Quantiser, b: Quantiser, whole: bool, slope: bool, double: bool) -> Any:
    """``[term, octave]`` powers, lowest first and as few as the precision needs."""
    series = _series(a, b, whole)[slope]
    allowed = (_SLOPE_ERROR if slope else _VALUE_ERROR)[double] * math.sqrt(a.distortion * b.distortion)
    needed = np.abs(series[0 if double else _LOWEST_SINGLE :]).max(0) > max(allowed, 8 * np.finfo(float).eps)
    terms = int(np.flatnonzero(needed).max(initial=0)) + 1
    return _to_powers(terms) @ series[:, :terms].T


def small(a: Quantiser, b: Quantiser, whole: bool, double: bool) -> Any:
    """The value over ``x`` as powers of ``x^2``, for ``|x| <= SMALL``."""

    def value(points: Any) -> Any:
        s = np.sqrt(1 - (points + 1) / 2 * SMALL**2)
        return chebyshev.chebval(_points_in(OCTAVES - 1, s), _series(a, b, whole)[0][-1])

    return _powers(chebyshev.chebinterpolate(value, SMALL_TERMS[double] - 1), 0, SMALL**2)
