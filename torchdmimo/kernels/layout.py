"""Constants that the engines share."""

import math

# The arcsine law's factor, and the square of the Bussgang gain of a unit-power input.
LAW = 2 / math.pi

# Above this per-antenna SNR (45 dB), 1 - |correlation| drowns in float32 and passes run in float64.
SATURATED = 3e4

# N^2 K of the smallest pass that is worth sharing between threads.
PART_WORK = 500_000


def stride(antennas: int) -> int:
    """Length of a planar row: an odd number of cache lines, or rows would compete for the same cache sets."""
    return (antennas + 31) // 32 * 32 + 16


def tolerance(single: bool) -> float:
    """Relative SINDR error at which conjugate gradients stop. The gradient's error is its square root."""
    return 3e-7 if single else 1e-16


def pass_limit(antennas: int) -> int:
    """Passes after which a Cholesky factorisation is the cheaper way to finish."""
    return max(200, antennas // 6)
