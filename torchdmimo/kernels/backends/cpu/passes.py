"""The two O(N^2) passes over the correlation ``x_ij = sum_l q_l e_il conj(e_jl)``.

Arrays are planar, ``[column, real or imaginary, stride]``, and zero past N. A pass walks the
upper triangle in panels of four rows that stay in the L1 cache: it builds a panel, maps it entry by
entry, and multiplies by it and by its conjugate transpose.
"""

from functools import cache
from math import comb
from typing import Any

import numpy as np

from . import simd
from .jit import inline, inner, task
from .simd import load, store

ROWS = 4
WIDTH = 256
# Slots of the int64 record that describes a job to its threads.
NEXT, SIZE, STRIDE, RANK, COLUMNS, PARTS, GROUPS, BASIS, SCALED, LEFT, RIGHT, OUT, SCRATCH, SLOTS = range(14)
SCRATCH_SIZE = 2 * 2 * ROWS * WIDTH


def _arcsine_series(degree: int) -> tuple[float, ...]:
    """Near-minimax ``P`` with ``asin(x) = x + x^3 P(x^2)`` for ``|x| <= 1/2``."""
    taylor = np.polynomial.Polynomial([comb(2 * n, n) / (4**n * (2 * n + 1)) for n in range(1, 40)])
    fit = np.polynomial.Chebyshev.interpolate(taylor, degree, domain=[0, 0.25])
    return tuple(float(c) for c in fit.convert(kind=np.polynomial.Polynomial).coef)


_SINGLE, _DOUBLE = _arcsine_series(4), _arcsine_series(11)


@inline
def _arcsine_small(x: Any, square: Any) -> Any:
    return x + x * (square * simd.polynomial(square, _SINGLE, _DOUBLE))


@inline
def _arcsine(x: Any) -> Any:
    size = simd.absolute(x)
    square = simd.where_above(size, 0.5, simd.maximum(0.5 - 0.5 * size, 0.0), x * x)
    value = _arcsine_small(simd.where_above(size, 0.5, simd.sqrt(square), size), square)
    return simd.copysign(simd.where_above(size, 0.5, np.pi / 2 - 2.0 * value, value), x)


@inline
def _outer(left: Any, right: Any, first: int, last: int, n: int, i: int, j: int) -> Any:
    """One vector of rows ``i .. i + 3`` of ``sum_l left_l conj(right_l)``."""
    r0 = r1 = r2 = r3 = m0 = m1 = m2 = m3 = simd.zero(right)
    for column in range(first, last):
        re, im = load(right, 2 * column * n + j), load(right, (2 * column + 1) * n + j)
        a, b = 2 * column * n + i, (2 * column + 1) * n + i
        r0, m0 = r0 + left[a] * re + left[b] * im, m0 + left[b] * re - left[a] * im
        r1, m1 = r1 + left[a + 1] * re + left[b + 1] * im, m1 + left[b + 1] * re - left[a + 1] * im
        r2, m2 = r2 + left[a + 2] * re + left[b + 2] * im, m2 + left[b + 2] * re - left[a + 2] * im
        r3, m3 = r3 + left[a + 3] * re + left[b + 3] * im, m3 + left[b + 3] * re - left[a + 3] * im
    return r0, m0, r1, m1, r2, m2, r3, m3


@inner
def _upper(panel: Any, offset: int) -> None:
    """Zero the diagonal and what lies left of it; the panel's first row meets it at ``offset``."""
    for line in range(2 * ROWS):
        store(panel, line * WIDTH, simd.keep_after(load(panel, line * WIDTH), offset + line // 2))


@inner
def _spread(panel: Any, w: Any, y: Any, columns: int, n: int, i: int, j0: int, width: int) -> None:
    """``y_i += panel w_j`` and ``y_j += panel^H w_i``."""
    for column in range(columns):
        a, b = 2 * column * n, (2 * column + 1) * n
        u0, u1, u2, u3 = w[a + i], w[a + i + 1], w[a + i + 2], w[a + i + 3]
        v0, v1, v2, v3 = w[b + i], w[b + i + 1], w[b + i + 2], w[b + i + 3]
        r0 = r1 = r2 = r3 = m0 = m1 = m2 = m3 = simd.zero(w)
        for j in range(0, width, simd.lanes(w)):
            re, im = load(w, a + j0 + j), load(w, b + j0 + j)
            yr, yi = load(y, a + j0 + j), load(y, b + j0 + j)
            c, s = load(panel, j), load(panel, WIDTH + j)
            r0, m0 = r0 + c * re - s * im, m0 + c * im + s * re
            yr, yi = yr + c * u0 + s * v0, yi + c * v0 - s * u0
            c, s = load(panel, 2 * WIDTH + j), load(panel, 3 * WIDTH + j)
            r1, m1 = r1 + c * re - s * im, m1 + c * im + s * re
            yr, yi = yr + c * u1 + s * v1, yi + c * v1 - s * u1
            c, s = load(panel, 4 * WIDTH + j), load(panel, 5 * WIDTH + j)
            r2, m2 = r2 + c * re - s * im, m2 + c * im + s * re
            yr, yi = yr + c * u2 + s * v2, yi + c * v2 - s * u2
            c, s = load(panel, 6 * WIDTH + j), load(panel, 7 * WIDTH + j)
            r3, m3 = r3 + c * re - s * im, m3 + c * im + s * re
            store(y, a + j0 + j, yr + c * u3 + s * v3)
            store(y, b + j0 + j, yi + c * v3 - s * u3)
        simd.add_totals(y, a + i, r0, r1, r2, r3)
        simd.add_totals(y, b + i, m0, m1, m2, m3)


@inline
def _put(panel: Any, j: int, x: Any) -> None:
    for line in range(2 * ROWS):
        store(panel, line * WIDTH + j, x[line])


@inner
def _correlation(job: Any, like: Any, panel: Any, i: int, j0: int, width: int) -> None:
    basis, scaled = simd.pointer_at(job[BASIS], like), simd.pointer_at(job[SCALED], like)
    n, rank = job[STRIDE], job[RANK]
    for j in range(0, width, simd.lanes(panel)):
        _put(panel, j, _outer(scaled, basis, 0, rank, n, i, j0 + j))


@inner
def _apply_panel(job: Any, like: Any, panel: Any, out: Any, i: int, j0: int, width: int) -> None:
    for j in range(0, width, simd.lanes(panel)):
        for line in range(0, 2 * ROWS, 4):
            at = line * WIDTH + j
            a, b = load(panel, at), load(panel, at + WIDTH)
            c, d = load(panel, at + 2 * WIDTH), load(panel, at + 3 * WIDTH)
            aa, bb, cc, dd = a * a, b * b, c * c, d * d
            if simd.any_above(simd.maximum(simd.maximum(aa, bb), simd.maximum(cc, dd)), 0.25):
                a, b, c, d = _arcsine(a), _arcsine(b), _arcsine(c), _arcsine(d)
            else:
                a, b = _arcsine_small(a, aa), _arcsine_small(b, bb)
                c, d = _arcsine_small(c, cc), _arcsine_small(d, dd)
            store(panel, at, a)
            store(panel, at + WIDTH, b)
            store(panel, at + 2 * WIDTH, c)
            store(panel, at + 3 * WIDTH, d)
    if j0 <= i:
        _upper(panel, i - j0)
    _spread(panel, simd.pointer_at(job[RIGHT], like), out, job[COLUMNS], job[STRIDE], i, j0, width)


@inner
def _pullback_panel(job: Any, like: Any, panel: Any, out: Any, i: int, j0: int, width: int) -> None:
    n, rank, groups = job[STRIDE], job[RANK], job[GROUPS]
    left, right = simd.pointer_at(job[LEFT], like), simd.pointer_at(job[RIGHT], like)
    product = simd.advance(panel, 2 * ROWS * WIDTH)
    for line in range(2 * ROWS):
        for j in range(line * WIDTH, line * WIDTH + width, simd.lanes(panel)):
            x = load(panel, j)
            store(panel, j, simd.rsqrt(simd.maximum(1.0 - x * x, 1e-16)))
    if j0 <= i:
        _upper(panel, i - j0)
    share = job[COLUMNS] // groups
    for group in range(groups):
        for j in range(0, width, simd.lanes(panel)):
            m = _outer(left, right, group * share, (group + 1) * share, n, i, j0 + j)
            for line in range(2 * ROWS):
                store(product, line * WIDTH + j, m[line] * load(panel, line * WIDTH + j))
        target = simd.advance(out, group * 2 * rank * n)
        _spread(product, simd.pointer_at(job[BASIS], like), target, rank, n, i, j0, width)


@cache
def compiled(pullback: bool, double: bool) -> Any:
    """The C function that a team runs for one pass in one precision.

    Part ``p`` of a job takes every ``PARTS``-th block of rows and has its own output, so that the sum
    does not depend on which thread took it, or on how many there are.
    """
    like = np.float64(0) if double else np.float32(0)

    def run(job: Any) -> None:
        n = job[STRIDE]
        for _ in range(job[PARTS]):
            part = simd.claim(job)
            if part >= job[PARTS]:
                break
            panel = simd.advance(simd.pointer_at(job[SCRATCH], like), part * SCRATCH_SIZE)
            span = 2 * n * (job[GROUPS] * job[RANK] if pullback else job[COLUMNS])
            out = simd.advance(simd.pointer_at(job[OUT], like), part * span)
            for j in range(0, span, simd.lanes(out)):
                store(out, j, simd.zero(out))
            for strip in range(0, job[SIZE], WIDTH):
                stop = min(strip + WIDTH, job[SIZE])
                for i in range(part * ROWS, stop, job[PARTS] * ROWS):
                    j0 = max(strip, i - i % simd.lanes(panel))
                    _correlation(job, like, panel, i, j0, stop - j0)
                    if pullback:
                        _pullback_panel(job, like, panel, out, i, j0, stop - j0)
                    else:
                        _apply_panel(job, like, panel, out, i, j0, stop - j0)

    return task(run)
