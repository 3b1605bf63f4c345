"""Planar float64 columns, ``[column, real or imaginary, stride]``, and passes over them."""

from typing import Any

import numpy as np

from ...layout import PART_WORK
from . import passes, simd
from .jit import inline, inner

# Slots of the int64 record that tells compiled code how to run a pass. APPLY and PULLBACK hold the
# address of the float32 task, and the slot after each that of the float64 one.
LAUNCHER, THREADS, APPLY, PULLBACK, SLOTS = 0, 1, 2, 4, 6


@inner
def empty(size: int) -> Any:
    """A flat float64 array that starts on a cache line."""
    raw = np.empty(size + 8)
    skip = (-np.int64(raw.ctypes.data) % 64) // 8
    return raw[skip : skip + size]


@inner
def zeros(columns: int, stride: int) -> Any:
    flat = empty(columns * 2 * stride)
    for i in range(flat.size):
        flat[i] = 0.0
    return flat.reshape((columns, 2, stride))


@inline
def start(x: Any, column: int) -> Any:
    return simd.advance(simd.pointer_at(np.int64(x.ctypes.data), 0.0), column * 2 * x.shape[2])


@inner
def real_dot(x: Any, y: Any, stride: int) -> float:
    """``Re(x^H y)`` of two columns."""
    re = im = simd.zero(x)
    for i in range(0, stride, simd.lanes(x)):
        re = re + simd.load(x, i) * simd.load(y, i)
        im = im + simd.load(x, stride + i) * simd.load(y, stride + i)
    return simd.total(re + im)


@inner
def mix(out: Any, a: float, x: Any, b: float, y: Any, stride: int) -> None:
    """``out = a x + b y`` for columns; ``out`` may be either of them."""
    for i in range(0, 2 * stride, simd.lanes(x)):
        simd.store(out, i, a * simd.load(x, i) + b * simd.load(y, i))


@inner
def parts(size: int, rank: int) -> int:
    """Pieces of one pass. It depends on the problem alone, so results do not depend on the threads."""
    count = 1
    while count < 32 and count * count * PART_WORK < size * size * rank:
        count *= 2
    return count


@inner
def _pack(x: Any, scale: Any, first: int, columns: int, out: Any) -> None:
    span = 2 * x.shape[2]
    for column in range(columns):
        source, target, factor = (
            start(x, first + column),
            simd.advance(out, column * span),
            scale[first + column],
        )
        for i in range(span):
            target[i] = factor * source[i]


@inner
def _run(team: Any, task: int, like: Any, job: Any, operands: Any, first: int, out: Any) -> None:
    basis, weight, left, coefficient, right = operands
    rank, columns, span = job[passes.RANK], job[passes.COLUMNS], 2 * job[passes.STRIDE]
    count, groups = job[passes.PARTS], job[passes.GROUPS]
    size = (groups * rank if groups else columns) * span
    ones = np.empty(max(rank, len(right)))
    for i in range(ones.size):
        ones[i] = 1.0
    sizes = (
        rank * span,
        rank * span,
        columns * span,
        columns * span,
        count * size,
        count * passes.SCRATCH_SIZE,
    )
    width = simd.VECTOR_BITS // 8 // simd.lanes(simd.pointer_at(0, like))
    memory = empty(sum(sizes) * width // 8)
    address = np.int64(memory.ctypes.data)
    for slot in range(len(sizes)):
        job[passes.BASIS + slot] = address
        address += sizes[slot] * width
    _pack(basis, ones, 0, rank, simd.pointer_at(job[passes.BASIS], like))
    _pack(basis, weight, 0, rank, simd.pointer_at(job[passes.SCALED], like))
    _pack(right, ones, first, columns, simd.pointer_at(job[passes.RIGHT], like))
    if groups:
        _pack(left, coefficient, first, columns, simd.pointer_at(job[passes.LEFT], like))
    threads, record = min(team[THREADS], count), np.int64(job.ctypes.data)
    if threads > 1:
        simd.call(team[LAUNCHER], (task, record, threads, np.int64(0)))
    else:
        simd.call(task, (record,))
    target = start(out, 0)
    for part in range(count):
        source = simd.advance(simd.pointer_at(job[passes.OUT], like), part * size)
        for i in range(size):
            target[i] = source[i] + (target[i] if part else 0.0)
    simd.keep((memory,))


@inner
def run(team: Any, single: bool, antennas: int, operands: Any, first: int, columns: int, groups: int, out: Any) -> None:
    """One pass over ``operands = (basis, weight, left, coefficient, right)``, on a range of columns.

    With no groups, ``out = asin(x) right``. Otherwise the columns are split into groups, and each gives
    ``(asin'(x) o (left diag(coefficient) right^H)) basis``. Diagonals are left out.
    """
    basis = operands[0]
    job = np.empty(passes.SLOTS, np.int64)
    job[passes.NEXT], job[passes.SIZE], job[passes.STRIDE] = 0, (antennas + 15) // 16 * 16, basis.shape[2]
    job[passes.RANK], job[passes.COLUMNS], job[passes.GROUPS] = len(basis), columns, groups
    job[passes.PARTS] = parts(antennas, len(basis))
    slot = PULLBACK if groups else APPLY
    if single:
        _run(team, team[slot], np.float32(0), job, operands, first, out)
    else:
        _run(team, team[slot + 1], np.float64(0), job, operands, first, out)
