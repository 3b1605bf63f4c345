""".npy and .npz files."""

import math
import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ... import _checks
from ._variable import Fields, Node, Variable, sparse, typed

# How a pickle names NumPy's complex types and Python's.
_PICKLED_COMPLEX = re.compile(rb"[\0\3]c16|[\0\2]c8|(builtins|__builtin__).{1,6}complex", re.DOTALL)
_BLOCK = 1 << 20


def _pickles_complex_numbers(stream: IO[bytes]) -> bool:
    tail = b""
    while block := stream.read(_BLOCK):
        if _PICKLED_COMPLEX.search(tail + block):
            return True
        tail = block[-32:]
    return False


def _array(open_stream: Callable[[], IO[bytes]], size: int, start: int = 0) -> tuple[Node, int]:
    """The array at ``start``, and where it ends."""

    def read() -> Any:
        if size < end:
            raise EOFError(f"its header gives the shape {list(shape)}, which needs {end:,} bytes, but it has {size:,}")
        with open_stream() as stream:
            stream.seek(start)
            return np.lib.format.read_array(stream, allow_pickle=False)

    with open_stream() as stream:
        stream.seek(start)
        old = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
        if min(shape, default=0) < 0:
            raise ValueError(f"its header gives the shape {list(shape)}")
        if dtype.hasobject:
            kind = "Python objects, which are never unpickled"
            return Variable(shape, kind, suspect=_pickles_complex_numbers(stream)), size
        end = stream.tell() + math.prod(shape) * dtype.itemsize
    return typed(shape, dtype, read), end


def npy(path: Path) -> Node:
    """Each call of ``numpy.save`` on an open file adds an array to it."""
    arrays: list[tuple[str, Node]] = []
    size, end = path.stat().st_size, 0
    with path.open("rb") as stream:
        while end < size and stream.seek(end) == end and stream.read(6) == np.lib.format.MAGIC_PREFIX:
            array, end = _array(lambda: path.open("rb"), size, end)
            arrays.append((f"array_{len(arrays)}" if arrays else "array", array))
    return Fields(arrays)


def npz(path: Path, archive: zipfile.ZipFile) -> Node:
    if {"format.npy", "shape.npy", "data.npy"} <= set(names := archive.namelist()) and (
        {"indptr.npy", "row.npy", "coords.npy", "offsets.npy"} & set(names)
    ):
        from scipy.sparse import load_npz

        _checks.fits(f"{path}, unpacked,", sum(member.file_size for member in archive.infolist()))
        matrix = load_npz(path)
        return sparse(matrix.shape, matrix.dtype, lambda: matrix)
    found: list[tuple[str, Node]] = []
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            found.append((member.filename[:-4], _array(partial(archive.open, member), member.file_size)[0]))
        elif not member.is_dir():
            found.append((member.filename, Variable((), "a file that must be unzipped first")))
    return Fields(found)
