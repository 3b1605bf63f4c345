"""The two O(N^2) passes over the correlation ``x_ij = sum_l q_l e_il conj(e_jl)``.

Arrays are planar, ``[column, real or imaginary, stride]``, and zero past N. A pass walks the
upper triangle in panels of four rows that stay in the L1 cache: it builds a panel, maps it entry by
entry, and multiplies by it and by its conjugate transpose.
"""

from functools import cache
from typing import Any

import numpy as np

from ...laws.table import OCTAVES, OFFSET, SMALL, STRETCH
from . import simd
from .jit import inline, inner, task
from .simd import load, store

ROWS = 4
WIDTH = 256
# Antennas that share a resolution: a whole number of vectors on any CPU.
BLOCK = 16
# Slots of the int64 record that describes a job to its threads.
NEXT, SIZE, STRIDE, RANK, COLUMNS, PARTS, GROUPS, TABLE, TERMS, RESOLUTIONS, BLOCKS = range(11)
BASIS, SCALED, LEFT, RIGHT, OUT, SCRATCH, SLOTS = range(11, 18)
SCRATCH_SIZE = 2 * 2 * ROWS * WIDTH


@inline
def table(job: Any, like: Any, i: int, j: int) -> Any:
    """That of two antennas' resolutions: a row for small correlations, then a row of octaves for each term."""
    found = simd.pointer_at(job[TABLE], like)
    if job[BLOCKS]:
        resolution = simd.pointer_at(job[BLOCKS], 0)
        pair = resolution[i // BLOCK] * job[RESOLUTIONS] + resolution[j // BLOCK]
        found = simd.advance(found, pair * (1 + job[TERMS]) * OCTAVES)
    return found


@inline
def _by_octave(table: Any, terms: int, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The table's polynomials at four vectors of cosines, side by side to hide each step's latency."""
    a, b, c, d = OFFSET + STRETCH * a, OFFSET + STRETCH * b, OFFSET + STRETCH * c, OFFSET + STRETCH * d
    ta, tb, tc, td = simd.mantissa(a) - 1.5, simd.mantissa(b) - 1.5, simd.mantissa(c) - 1.5, simd.mantissa(d) - 1.5
    pa = pb = pc = pd = simd.zero(table)
    for term in range(terms):
        row = simd.advance(table, (terms - term) * OCTAVES)
        pa, pb = pa * ta + simd.by_exponent(row, a), pb * tb + simd.by_exponent(row, b)
        pc, pd = pc * tc + simd.by_exponent(row, c), pd * td + simd.by_exponent(row, d)
    return pa, pb, pc, pd


@inline
def _squared_cosines(a: Any, b: Any, c: Any, d: Any) -> Any:
    a, b = simd.maximum(1.0 - a * a, 1e-16), simd.maximum(1.0 - b * b, 1e-16)
    return a, b, simd.maximum(1.0 - c * c, 1e-16), simd.maximum(1.0 - d * d, 1e-16)


@inline
def _put(panel: Any, at: int, x: Any, factor: Any) -> None:
    for line in range(4):
        store(panel, at + line * WIDTH, x[line] * factor[line])


@inline
def put_values(panel: Any, at: int, table: Any, terms: int, x: Any) -> None:
    """The law at four vectors of correlations, into four lines of the panel."""
    a, b, c, d = x[0] * x[0], x[1] * x[1], x[2] * x[2], x[3] * x[3]
    if simd.any_above(simd.maximum(simd.maximum(a, b), simd.maximum(c, d)), SMALL**2):
        a, b, c, d = _squared_cosines(x[0], x[1], x[2], x[3])
        a, b, c, d = _by_octave(table, terms, simd.sqrt(a), simd.sqrt(b), simd.sqrt(c), simd.sqrt(d))
    else:
        a, b = simd.polynomial(a, table), simd.polynomial(b, table)
        c, d = simd.polynomial(c, table), simd.polynomial(d, table)
    _put(panel, at, x, (a, b, c, d))


@inline
def put_slopes(panel: Any, at: int, table: Any, terms: int, x: Any) -> None:
    a, b, c, d = _squared_cosines(x[0], x[1], x[2], x[3])
    secant = simd.rsqrt(a), simd.rsqrt(b), simd.rsqrt(c), simd.rsqrt(d)
    if terms == 1:
        a = b = c = d = simd.zero(panel) + table[OCTAVES]
    else:
        a, b, c, d = _by_octave(table, terms, a * secant[0], b * secant[1], c * secant[2], d * secant[3])
    _put(panel, at, secant, (a, b, c, d))


@inline
def outer(left: Any, m: int, right: Any, n: int, first: int, last: int, i: int, j: int) -> Any:
    """One vector of rows ``i .. i + 3`` of ``sum_l left_l conj(right_l)``, whose strides are ``m`` and ``n``."""
    r0 = r1 = r2 = r3 = m0 = m1 = m2 = m3 = simd.zero(right)
    for column in range(first, last):
        re, im = load(right, 2 * column * n + j), load(right, (2 * column + 1) * n + j)
        a, b = 2 * column * m + i, (2 * column + 1) * m + i
        r0, m0 = r0 + left[a] * re + left[b] * im, m0 + left[b] * re - left[a] * im
        r1, m1 = r1 + left[a + 1] * re + left[b + 1] * im, m1 + left[b + 1] * re - left[a + 1] * im
        r2, m2 = r2 + left[a + 2] * re + left[b + 2] * im, m2 + left[b + 2] * re - left[a + 2] * im
        r3, m3 = r3 + left[a + 3] * re + left[b + 3] * im, m3 + left[b + 3] * re - left[a + 3] * im
    return r0, m0, r1, m1, r2, m2, r3, m3


@inner
def upper(panel: Any, offset: int) -> None:
    """Zero the diagonal and what lies left of it; the panel's first row meets it at ``offset``."""
    for line in range(2 * ROWS):
        store(panel, line * WIDTH, simd.keep_after(load(panel, line * WIDTH), offset + line // 2))


@inner
def spread(panel: Any, w: Any, y: Any, columns: int, n: int, i: int, j0: int, width: int) -> None:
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


@inner
def _apply_panel(job: Any, like: Any, panel: Any, out: Any, i: int, j0: int, width: int) -> None:
    basis, scaled = simd.pointer_at(job[BASIS], like), simd.pointer_at(job[SCALED], like)
    n, rank, terms = job[STRIDE], job[RANK], job[TERMS]
    for j in range(0, width, simd.lanes(panel)):
        x, law = outer(scaled, n, basis, n, 0, rank, i, j0 + j), table(job, like, i, j0 + j)
        put_values(panel, j, law, terms, x[:4])
        put_values(panel, j + 4 * WIDTH, law, terms, x[4:])
    if j0 <= i:
        upper(panel, i - j0)
    spread(panel, simd.pointer_at(job[RIGHT], like), out, job[COLUMNS], job[STRIDE], i, j0, width)


@inner
def _pullback_panel(job: Any, like: Any, panel: Any, out: Any, i: int, j0: int, width: int) -> None:
    n, rank, groups = job[STRIDE], job[RANK], job[GROUPS]
    left, right = simd.pointer_at(job[LEFT], like), simd.pointer_at(job[RIGHT], like)
    product = simd.advance(panel, 2 * ROWS * WIDTH)
    basis, scaled, terms = simd.pointer_at(job[BASIS], like), simd.pointer_at(job[SCALED], like), job[TERMS]
    for j in range(0, width, simd.lanes(panel)):
        x, law = outer(scaled, n, basis, n, 0, rank, i, j0 + j), table(job, like, i, j0 + j)
        put_slopes(panel, j, law, terms, x[:4])
        put_slopes(panel, j + 4 * WIDTH, law, terms, x[4:])
    if j0 <= i:
        upper(panel, i - j0)
    share = job[COLUMNS] // groups
    for group in range(groups):
        for j in range(0, width, simd.lanes(panel)):
            m = outer(left, n, right, n, group * share, (group + 1) * share, i, j0 + j)
            for line in range(2 * ROWS):
                store(product, line * WIDTH + j, m[line] * load(panel, line * WIDTH + j))
        target = simd.advance(out, group * 2 * rank * n)
        spread(product, basis, target, rank, n, i, j0, width)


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
                    if pullback:
                        _pullback_panel(job, like, panel, out, i, j0, stop - j0)
                    else:
                        _apply_panel(job, like, panel, out, i, j0, stop - j0)

    return task(run)
