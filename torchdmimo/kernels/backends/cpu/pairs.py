"""The Jacobian's sweep, compiled: one product of two tall matrices whose rows are pairs of antennas.

Entry ``(k, l)`` is the sum over pairs of ``slope o (w_k w_k^H)`` times ``e_l e_l^H``. That takes a quarter of the
work of a pullback for each UE. Arrays are planar, with a multiple of four columns.
"""

from typing import Any

import numpy as np

from . import panels, simd
from .jit import entry, inline, inner
from .panels import ROWS, WIDTH
from .simd import load, store

# Columns of a panel whose pairs are multiplied out at once, so that four UEs' share stays in the L1 cache.
_CHUNK = 64
_SPAN = 2 * ROWS * _CHUNK


@inline
def _at(array: Any, like: Any, offset: int) -> Any:
    return simd.advance(simd.pointer_at(np.int64(array.ctypes.data), like), offset)


@inner
def _products(basis: Any, w: Any, slopes: Any, left: Any, right: Any, sizes: Any, i: int, j0: int) -> None:
    """Each UE's ``w w^H`` into ``left`` and ``slope o (e e^H)`` into ``right``; a vector's eight lines lie together."""
    (columns, n, width), lanes = sizes, simd.lanes(basis)
    for k in range(columns):
        for j in range(0, width, lanes):
            at = k * _SPAN + 2 * ROWS * j
            x = panels.outer(w, n, w, n, k, k + 1, i, j0 + j)
            for line in range(2 * ROWS):
                store(left, at + line * lanes, x[line])
            x = panels.outer(basis, n, basis, n, k, k + 1, i, j0 + j)
            for line in range(2 * ROWS):
                store(right, at + line * lanes, x[line] * load(slopes, line * WIDTH + j))


@inner
def _multiply(left: Any, right: Any, out: Any, columns: int, length: int) -> None:
    """``out[k, l] += left_k . right_l``, four by four."""
    for k in range(0, columns, 4):
        for ue in range(0, columns, 4):
            x, y = simd.advance(left, k * _SPAN), simd.advance(right, ue * _SPAN)
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = c0 = c1 = c2 = c3 = d0 = d1 = d2 = d3 = simd.zero(x)
            for j in range(0, length, simd.lanes(x)):
                p, q, r, s = load(y, j), load(y, _SPAN + j), load(y, 2 * _SPAN + j), load(y, 3 * _SPAN + j)
                a, b, c, d = load(x, j), load(x, _SPAN + j), load(x, 2 * _SPAN + j), load(x, 3 * _SPAN + j)
                a0, a1, a2, a3 = a0 + a * p, a1 + a * q, a2 + a * r, a3 + a * s
                b0, b1, b2, b3 = b0 + b * p, b1 + b * q, b2 + b * r, b3 + b * s
                c0, c1, c2, c3 = c0 + c * p, c1 + c * q, c2 + c * r, c3 + c * s
                d0, d1, d2, d3 = d0 + d * p, d1 + d * q, d2 + d * r, d3 + d * s
            simd.add_totals(out, k * columns + ue, a0, a1, a2, a3)
            simd.add_totals(out, (k + 1) * columns + ue, b0, b1, b2, b3)
            simd.add_totals(out, (k + 2) * columns + ue, c0, c1, c2, c3)
            simd.add_totals(out, (k + 3) * columns + ue, d0, d1, d2, d3)


@entry
def sweep(first: int, last: int, record: Any, operands: Any, scratch: Any, image: Any, products: Any) -> None:
    """For each part of each problem, add ``(slope o x) w`` to ``image`` and half the sums to ``products``.

    ``operands`` is ``[P, 3, K, 2, stride]``: the basis, the same times the weights, and ``w``. ``record`` is a job's.
    """
    like, job = scratch[0], _at(record, 0, 0)
    (parts, columns, _, n), size, terms = image.shape[1:], job[panels.SIZE], job[panels.TERMS]
    slopes, weighted = _at(scratch, like, 0), _at(scratch, like, 2 * ROWS * WIDTH)
    left, right = _at(scratch, like, 4 * ROWS * WIDTH), _at(scratch, like, 4 * ROWS * WIDTH + columns * _SPAN)
    for task in range(first, last):
        basis = _at(operands, like, task // parts * 6 * columns * n)
        scaled, w = simd.advance(basis, 2 * columns * n), simd.advance(basis, 4 * columns * n)
        for strip in range(0, size, WIDTH):
            stop = min(strip + WIDTH, size)
            for i in range(task % parts * ROWS, stop, parts * ROWS):
                j0 = max(strip, i - i % simd.lanes(slopes))
                for j in range(0, stop - j0, simd.lanes(slopes)):
                    x, table = (
                        panels.outer(scaled, n, basis, n, 0, columns, i, j0 + j),
                        panels.table(job, like, i, j0 + j),
                    )
                    panels.put_slopes(slopes, j, table, terms, x[:4])
                    panels.put_slopes(slopes, j + 4 * WIDTH, table, terms, x[4:])
                    if j == 0 and j0 <= i:
                        panels.upper(slopes, i - j0)
                    for line in range(2 * ROWS):
                        store(weighted, line * WIDTH + j, x[line] * load(slopes, line * WIDTH + j))
                panels.spread(weighted, w, _at(image, like, task * 2 * columns * n), columns, n, i, j0, stop - j0)
                for j in range(0, stop - j0, _CHUNK):
                    width = min(_CHUNK, stop - j0 - j)
                    _products(basis, w, simd.advance(slopes, j), left, right, (columns, n, width), i, j0 + j)
                    _multiply(left, right, _at(products, like, task * columns * columns), columns, 2 * ROWS * width)


def scratch_size(columns: int) -> int:
    return 4 * ROWS * WIDTH + 2 * columns * _SPAN
