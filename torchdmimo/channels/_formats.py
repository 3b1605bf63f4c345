"""The numeric arrays in a .mat, .npy, .npz, .h5 or .pt file. Shapes are read before any data."""

import math
import pickle
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from .. import _checks

_MATLAB_NUMBERS = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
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


def _typed(shape: tuple[int, ...], dtype: Any, read: Callable[[], Any], matlab: bool = False) -> Variable:
    if dtype.kind in "fciu" or _part_names(dtype):
        return Variable(tuple(shape), "complex" if dtype.kind in "cV" else "real", read, matlab)
    return Variable(tuple(shape), "Python objects, which are never unpickled" if dtype.hasobject else f"{dtype} values")


def _npy(open_stream: Callable[[], IO[bytes]], size: int) -> Variable:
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
    return _typed(shape, dtype, read)


def _zip(path: Path, stack: ExitStack) -> dict[str, Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    if any(name.endswith("/data.pkl") for name in archive.namelist()):
        _checks.fits(f"{path}, unpacked,", sum(member.file_size for member in archive.infolist()))
        return _torch(path)
    members = (member for member in archive.infolist() if member.filename.endswith(".npy"))
    return {member.filename[:-4]: _npy(partial(archive.open, member), member.file_size) for member in members}


def _torch(path: Path) -> dict[str, Variable]:
    def read(x: torch.Tensor) -> Any:
        return (
            x.float() if x.dtype == torch.bfloat16 else x.to(torch.complex64) if x.dtype == torch.complex32 else x
        ).numpy(force=True)

    def walk(name: str, value: Any, depth: int) -> Iterator[tuple[str, Variable]]:
        if isinstance(value, torch.Tensor) and value.layout == torch.strided and value.dtype != torch.bool:
            yield (
                name or "tensor",
                Variable(tuple(value.shape), "complex" if value.is_complex() else "real", partial(read, value)),
            )
        elif isinstance(value, dict | list | tuple) and depth < 3 and len(value) <= 1000:
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from walk(f"{name}.{key}" if name else str(key), item, depth + 1)
        else:
            yield name or "value", Variable((), f"a {type(value).__name__}")

    with path.open("rb") as stream:
        try:
            return dict(walk("", torch.load(stream, map_location="cpu", weights_only=True), 0))
        except pickle.UnpicklingError:
            raise RefusedError(f"{path} holds Python objects other than tensors, which are never unpickled") from None


def _hdf5(path: Path, stack: ExitStack, matlab: bool) -> dict[str, Variable]:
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
        elif kind not in _MATLAB_NUMBERS or item.attrs.get("MATLAB_empty", 0):
            variable = Variable(shape, f"a MATLAB {kind if kind not in _MATLAB_NUMBERS else 'empty'} array")
        elif item.size and item.id.get_storage_size() == 0 and item.size < 2**27:
            variable = Variable(shape, "a dataset that was never written")
        else:
            variable = _typed(shape, item.dtype, lambda: np.asarray(item[()]).T if flip else item[()], flip)
        found[name.replace("/", ".") if flip else name] = variable

    stack.enter_context(h5py.File(path, "r")).visititems(visit)
    return found


def _mat(path: Path) -> dict[str, Variable]:
    from scipy.io import loadmat, whosmat

    def read(name: str) -> Any:
        with path.open("rb") as stream:
            return loadmat(stream, variable_names=[name])[name]

    def fields(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "fciuV":
            yield name, Variable(np.shape(value), "MATLAB text, cells or objects")
        elif value.dtype.names is None:
            yield name, _typed(value.shape, value.dtype, lambda: value, matlab=True)
        elif value.size == 1:
            for key in value.dtype.names:
                yield from fields(f"{name}.{key}", value.flat[0][key])

    with path.open("rb") as stream:
        listing = whosmat(stream)
    found = {}
    for name, shape, kind in listing:
        if kind in _MATLAB_NUMBERS:  # The listing does not tell real from complex.
            found[name] = Variable(shape, kind, partial(read, name), matlab=True)
        elif kind == "struct" and shape == (1, 1):
            found.update(fields(name, read(name)))
        else:
            found[name] = Variable(shape, f"a MATLAB {kind} array")
    return found


class RefusedError(ValueError):
    """A sound file that is not accepted."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises or warns of on a damaged file into one clear error."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (RefusedError, MemoryError, PermissionError):
        raise
    except Exception as error:
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise ValueError(f"{path} is truncated or corrupt: {reason}") from error


@contextmanager
def variables(path: Path) -> Iterator[dict[str, Variable]]:
    """The file's arrays by name. The format is told from the content where it can be, not from the suffix."""
    with path.open("rb") as stream:
        head = stream.read(520)
    suffix = path.suffix.lower()
    with ExitStack() as stack:
        with reading(path):
            if head.startswith(b"MATLAB 7.3") or b"\x89HDF" in (head[:4], head[512:516]):
                found = _hdf5(path, stack, head.startswith(b"MATLAB"))
            elif head.startswith(b"\x93NUMPY"):
                found = {"array": _npy(lambda: path.open("rb"), path.stat().st_size)}
            elif head.startswith(b"PK"):
                found = _zip(path, stack)
            elif head.startswith(b"version https://git-lfs"):
                raise RefusedError(f"{path} is a Git LFS pointer, not the data; run git lfs pull")
            elif head.startswith(b"# Created by Octave"):
                raise RefusedError(f"{path} is in Octave's text format; save it with save -v7")
            elif suffix in (".pt", ".pth"):
                found = _torch(path)
            elif head.startswith(b"\x80"):
                raise RefusedError(f"{path} is a pickle, which is never unpickled; save the array with numpy.save")
            elif suffix == ".mat" or head.startswith(b"MATLAB"):
                found = _mat(path)
            elif suffix in (".npy", ".npz", ".h5", ".hdf5"):
                raise EOFError(f"it does not begin as a {suffix} file does")
            else:
                raise RefusedError(f"{path} is not a .mat, .npy, .npz, .h5 or .pt file")
        yield found
