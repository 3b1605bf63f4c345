"""Mixed resolutions for kernels that take a block of antennas with one table."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...laws.law import Law


class Places(NamedTuple):
    """Antenna ``source[i]`` goes to place ``target[i]`` of ``size``; ``resolution`` indexes each block's."""

    source: Any
    target: Any
    size: int
    resolution: Any


@lru_cache(maxsize=64)
def arrange(law: Law, antennas: int, block: int) -> Places:
    """Sort the antennas by resolution, and pad each to whole blocks. Unquantised ones have no part in a pass."""
    bits, source, target, resolution = np.repeat(law.bits, antennas), [], [], list[int]()
    for index, value in enumerate(law.resolutions):
        if value != math.inf:
            source.append(np.flatnonzero(bits == value))
            target.append(len(resolution) * block + np.arange(len(source[-1])))
            resolution += [index] * math.ceil(len(source[-1]) / block)
    return Places(np.concatenate(source), np.concatenate(target), len(resolution) * block, np.array(resolution))
