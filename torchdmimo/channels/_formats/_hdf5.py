"""HDF5 files."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ._variable import MATLAB_NUMBERS, Variable, typed


def datasets(path: Path, stack: ExitStack, matlab: bool) -> dict[str, Variable]:
    import h5py

    found = {}

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or name.startswith("#"):
            return
        kind = item.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        flip = matlab or "MATLAB_class" in item.attrs  # MATLAB stores its axes in reverse.
        shape = (item.shape or ())[:: -1 if flip else 1]
        if item.external or item.is_virtual:
            variable = Variable(shape, "a reference to another file")
        elif kind not in MATLAB_NUMBERS or item.attrs.get("MATLAB_empty", 0):
            variable = Variable(shape, f"a MATLAB {kind if kind not in MATLAB_NUMBERS else 'empty'} array")
        elif item.size and item.id.get_storage_size() == 0 and item.size < 2**27:
            variable = Variable(shape, "a dataset that was never written")
        else:
            variable = typed(shape, item.dtype, lambda: np.asarray(item[()]).T if flip else item[()], flip)
        found[name.replace("/", ".") if flip else name] = variable

    stack.enter_context(h5py.File(path, "r")).visititems(visit)
    return found
