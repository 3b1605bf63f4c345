""".mat files up to v7."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ._variable import MATLAB_NUMBERS, Variable, typed


def workspace(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Any:
        with path.open("rb") as stream:
            return loadmat(stream, variable_names=[name])[name]

    def fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "fciuV":
            yield name, Variable(np.shape(value), "MATLAB text, cells or objects")
        elif value.dtype.names is None:
            yield name, typed(value.shape, value.dtype, lambda: value, matlab=True)
        elif value.size == 1:
            for key in value.dtype.names:
                yield from fields(f"{name}.{key}", value.flat[0][key])

    with path.open("rb") as stream:
        listing = whosmat(stream)
    found = {}
    for name, shape, kind in listing:
        if kind in MATLAB_NUMBERS:  # The listing does not tell real from complex.
            found[name] = Variable(shape, kind, partial(read, name), matlab=True)
        elif kind == "struct" and shape == (1, 1):
            found.update(fields(name, read(name)))
        else:
            found[name] = Variable(shape, f"a MATLAB {kind} array")
    return found
