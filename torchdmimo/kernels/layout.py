"""Constants that the engines share."""

import math

# The arcsine law's factor, and the square of the Bussgang gain of a unit-power input.
LAW = 2 / math.pi

# Above this per-antenna SNR (45 dB), 1 - |correlation| drowns in float32 and passes run in float64.
SATURATED = 3e4

# N^2 K of the smallest pass that is worth sharing between threads.
PART_WORK = 500_000


def stride(antennas: int) -> int:
    """Length of a planar row: whole vectors, but no multiple of 256, where rows compete for cache sets."""
    padded = (antennas + 15) // 16 * 16
    return padded + 16 * (1 - (padded // 16 % 16 + 15) // 16)


def tolerance(single: bool) -> float:
    """Relative SINDR error at which conjugate gradients stop. The gradient's error is its square root."""
    return 1e-7 if single else 1e-16


def pass_limit(antennas: int) -> int:
    """Passes after which a Cholesky factorisation is the cheaper way to finish."""
    return max(200, antennas // 6)
