"""An array in a file, known by its header."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ... import _checks

MATLAB_NUMBERS = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


@dataclass
class Variable:
    """An array in a file. ``read`` is None if it does not hold numbers, and ``kind`` then says what it holds."""

    shape: tuple[int, ...]
    kind: str
    read: Callable[[], Any] | None = None
    matlab: bool = False
    _array: Any = field(default=None, repr=False)

    def array(self, label: str) -> Any:
        """The values, real or complex, in float32 if they were stored in it and otherwise in float64."""
        if self.read is None:
            raise RefusedError(f"{label} holds {self.kind}, not a numeric array")
        if self._array is None:
            _checks.fits(f"{label}, whose header gives the shape {list(self.shape)},", 48 * math.prod(self.shape))
            x = np.asarray(self.read())
            parts = _part_names(x.dtype)
            x = x[parts[0]] + 1j * x[parts[1]] if parts else x
            single = x.dtype.kind in "fc" and x.real.dtype.itemsize <= 4
            self._array = x.astype(
                np.result_type(np.float32 if single else np.float64, 1j if x.dtype.kind == "c" else 1.0),
                copy=False,
            )
        return self._array


def _part_names(dtype: Any) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or ()}
    return next(((names[re], names[im]) for re, im in _PARTS if set(names) == {re, im}), None)


def typed(shape: tuple[int, ...], dtype: Any, read: Callable[[], Any], matlab: bool = False) -> Variable:
    if dtype.kind in "fciu" or _part_names(dtype):
        return Variable(tuple(shape), "complex" if dtype.kind in "cV" else "real", read, matlab)
    return Variable(tuple(shape), "Python objects, which are never unpickled" if dtype.hasobject else f"{dtype} values")


class RefusedError(ValueError):
    """A sound file that is not accepted."""
