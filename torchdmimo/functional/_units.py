"""Decibels."""

import math
from typing import TypeVar

from torch import Tensor

_Number = TypeVar("_Number", float, Tensor)


def db_to_linear(value_db: _Number) -> _Number:
    """``10^(x / 10)``: dB to a ratio, or dBm to milliwatts.

    Example:
        >>> td.db_to_linear(20.0)
        100.0
    """
    return 10 ** (value_db / 10)


def linear_to_db(value: _Number) -> _Number:
    """``10 log10(x)``: a ratio to dB, or milliwatts to dBm.

    Example:
        >>> td.linear_to_db(100.0)
        20.0
    """
    if isinstance(value, Tensor):
        return 10 * value.log10()
    return -math.inf if value == 0 else 10 * math.log10(value)
