""".mat files up to v7, through SciPy, and MATLAB's objects in any version."""

import io
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ... import _checks
from ._names import flatten
from ._variable import MATLAB_NUMBERS, Elements, Fields, Node, Variable, sparse, typed

# From MathWorks' "MAT-File Format": the header's size, a data type, an array class and an array flag.
_HEADER, _COMPRESSED, _OBJECT, _COMPLEX = 128, 15, 17, 0x800
# Enough of a variable for its flags, shape and name, compressed or not.
_PEEK = 4096
_NO_CHANNEL = {"char", "logical", "string", "datetime", "duration", "calendarDuration", "categorical", "missing"}
_NO_CHANNEL |= {"function", "function_handle", "canonical empty"}
_STORE = "__function_workspace__"


def not_numeric(kind: str) -> Variable:
    return Variable((), f"a MATLAB {kind} {'array' if kind in _NO_CHANNEL else 'object'}", matlab=True)


def mark_objects(found: dict[str, Variable], store: Callable[[], Node]) -> None:
    """Tables, maps and users' classes keep their data in one store, and are suspect if it has complex arrays."""
    objects = [v for v in found.values() if v.matlab and v.kind.endswith("object")]
    if not objects:
        return
    # A datetime keeps its fractions of a millisecond as the imaginary part of a vector.
    dated = any("datetime" in v.kind or "timetable" in v.kind for v in found.values())
    arrays = (v for v in flatten(store()).values() if v.kind == "complex" and not v.stacked)
    suspect = any(sum(n > 1 for n in v.shape) > dated for v in arrays)
    for variable in objects:
        variable.suspect = suspect


def _node(value: Any) -> Node:
    """What ``loadmat`` returned."""
    from scipy.io.matlab import MatlabFunction, MatlabOpaque
    from scipy.sparse import issparse

    if issparse(value):
        return sparse(value.shape, value.dtype, lambda: value, matlab=True)
    if isinstance(value, MatlabOpaque):  # Its fields end with the class and the data.
        return not_numeric(_text(value[0][-2]))
    if isinstance(value, MatlabFunction):
        return not_numeric("function")
    if not isinstance(value, np.ndarray) or not value.size:
        return Variable(np.shape(value), "a MATLAB empty array")
    if value.dtype.names:
        structs = (Fields([(name, _node(item[name])) for name in value.dtype.names]) for item in value.flat)
        return next(structs) if value.size == 1 else Elements(value.shape, structs, "()")
    if value.dtype.hasobject:
        return Elements(value.shape, map(_node, value.flat), "{}")
    return (
        not_numeric("char") if value.dtype.kind in "US" else typed(value.shape, value.dtype, lambda: value, matlab=True)
    )


def _text(value: Any) -> str:
    return value.decode("latin1") if isinstance(value, bytes) else str(value)


def _only(content: bytes) -> tuple[str, Any]:
    """The name and value of a file's one variable."""
    from scipy.io import loadmat

    name, value = loadmat(io.BytesIO(content)).popitem()
    return _text(value[0][0]) if name == "None" else name, value


def _load(path: Path, header: bytes, start: int, size: int) -> tuple[str, Any]:
    with path.open("rb") as stream:
        stream.seek(start)
        return _only(header + stream.read(size))


def _read(path: Path, name: str) -> Any:
    from scipy.io import loadmat

    with path.open("rb") as stream:
        return loadmat(stream, variable_names=[name])[name]


def _variables(path: Path, stream: IO[bytes], header: bytes, opened: bool) -> Iterator[tuple[str, Node]]:
    """SciPy's listing fails at the first object, so it is shown one variable at a time."""
    from scipy.io import whosmat

    order, start = "<" if header.endswith(b"IM") else ">", _HEADER
    while stream.seek(start) < path.stat().st_size:
        peek = stream.read(_PEEK)
        kind, size = struct.unpack_from(order + "2I", peek)
        peek, load = peek[: 8 + size], partial(_load, path, header, start, 8 + size)
        start += 8 + size
        opening = zlib.decompressobj().decompress(peek[8:], _PEEK) if kind == _COMPRESSED else peek
        _, unpacked, _, _, flags = struct.unpack_from(order + "5I", opening)
        if flags & 0xFF == _OBJECT:
            if opened:
                _checks.fits(f"an object in {path}, unpacked,", unpacked)
                name, value = load()
                yield name, _node(value)
            continue
        name, shape, kind = whosmat(io.BytesIO(header + opening))[0]
        if kind in MATLAB_NUMBERS:
            yield name, Variable(shape, "complex" if flags & _COMPLEX else "real", partial(_read, path, name), True)
        elif kind in _NO_CHANNEL:
            yield name, Variable(shape, not_numeric(kind).kind)
        elif opened:
            entries = 0 if kind == "sparse" else 8 * np.prod(shape, dtype=float)
            _checks.fits(f"{name!r} in {path}, whose header gives the shape {list(shape)},", 2 * unpacked + entries)
            yield name, _node(load()[1])


def _store(header: bytes, variable: Variable) -> Node:
    """The store is a small .mat file in a byte array, with one struct around the objects' cells."""
    assert variable.read is not None
    value = _only(header + variable.read().tobytes()[8:])[1]
    return _node(value["MCOS"].item()[0][-1]) if "MCOS" in (value.dtype.names or ()) else Fields([])


def _version_4(path: Path) -> Node:
    from scipy.io import whosmat

    with path.open("rb") as stream:
        listing = whosmat(stream)
    _checks.fits(str(path), 2 * path.stat().st_size)
    return Fields([(name, _node(_read(path, name))) for name, _, _ in listing])


def workspace(path: Path, head: bytes, wanted: str | None) -> dict[str, Variable]:
    """No header lists what cells and structs hold, so they are read whole, unless a plain array is ``wanted``."""
    if 0 in head[:4]:
        return flatten(_version_4(path))
    if head[_HEADER - 2 : _HEADER] not in (b"IM", b"MI"):
        raise EOFError("it does not begin as a .mat file does")
    with path.open("rb") as stream:
        found = flatten(Fields(_variables(path, stream, head[:_HEADER], opened=False)))
        if wanted not in found:
            found = flatten(Fields(_variables(path, stream, head[:_HEADER], opened=True)))
    if (store := found.pop(_STORE, None)) and wanted is None:
        mark_objects(found, partial(_store, head[:_HEADER], store))
    return found
