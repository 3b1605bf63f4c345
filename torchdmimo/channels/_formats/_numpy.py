""".npy and .npz files."""

import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ... import _checks
from ._torch import tensors
from ._variable import Variable, typed


def npy(open_stream: Callable[[], IO[bytes]], size: int) -> Variable:
    def read() -> Any:
        if size < needed:
            raise EOFError(
                f"its header gives the shape {list(shape)}, which needs {needed:,} bytes, but it has {size:,}"
            )
        with open_stream() as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    with open_stream() as stream:
        old = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
        needed = stream.tell() + math.prod(shape) * dtype.itemsize
    return typed(shape, dtype, read)


def zipped(path: Path, stack: ExitStack) -> dict[str, Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    if any(name.endswith("/data.pkl") for name in archive.namelist()):
        _checks.fits(f"{path}, unpacked,", sum(member.file_size for member in archive.infolist()))
        return tensors(path)
    members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
    return {member.filename[:-4]: npy(partial(archive.open, member), member.file_size) for member in members}
