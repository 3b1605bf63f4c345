"""The arrays in a channel file, with a module for each format. Shapes are read before any data."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ... import _checks
from . import _hdf5, _matlab, _netcdf, _numpy, _text, _torch
from ._names import flatten, resolve
from ._variable import RefusedError, Variable

__all__ = ["Variable", "reading", "resolve", "variables"]

# HDF5 begins at 0 or after a user block, of 512 bytes in a .mat file.
_HDF5_STARTS = (0, 512, 1024, 2048)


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


def _zipped(path: Path, stack: ExitStack) -> dict[str, Variable]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    if "[Content_Types].xml" in archive.namelist() or "content.xml" in archive.namelist():
        raise RefusedError(f"{path} is a workbook; save its sheet as CSV")
    if not any(name.endswith("/data.pkl") for name in archive.namelist()):
        return flatten(_numpy.npz(path, archive))
    _checks.fits(f"{path}, unpacked,", sum(member.file_size for member in archive.infolist()))
    return flatten(_torch.tensors(path), "tensor")


def _contents(path: Path, head: bytes, wanted: str | None, stack: ExitStack) -> dict[str, Variable]:
    suffix = path.suffix.lower()
    if head.startswith(b"\x93NUMPY"):
        return flatten(_numpy.npy(path))
    if head.startswith(b"MATLAB 7.3") or any(head.startswith(b"\x89HDF", start) for start in _HDF5_STARTS):
        return _hdf5.datasets(path, head, stack)
    if head.startswith(b"PK"):
        return _zipped(path, stack)
    if head[:4] in (b"CDF\1", b"CDF\2", b"CDF\5"):
        return flatten(_netcdf.classic(path, head, stack))
    if head.startswith(b"version https://git-lfs"):
        raise RefusedError(f"{path} is a Git LFS pointer, not the data; run git lfs pull")
    if head.startswith((b"# Created by Octave", b"Octave-1-")):
        form = "text" if head.startswith(b"#") else "binary"
        raise RefusedError(f"{path} is in Octave's {form} format; save it with save -v7")
    if head.startswith(b"\x1f\x8b"):
        raise RefusedError(f"{path} is compressed with gzip; unpack it first")
    if suffix in (".pt", ".pth"):
        return flatten(_torch.tensors(path), "tensor")
    if head.startswith(b"\x80"):
        raise RefusedError(f"{path} is a pickle, which is never unpickled; save the array with numpy.save")
    if suffix == ".mat" or head.startswith(b"MATLAB 5"):
        return _matlab.workspace(path, head, wanted)
    if suffix in (".csv", ".tsv", ".txt", ".dat"):
        return {"array": _text.matrix(path)}
    if suffix in (".npy", ".npz", ".h5", ".hdf5", ".nc", ".nc4"):
        raise EOFError(f"it does not begin as a {suffix} file does")
    raise RefusedError(f"{path} is not a .mat, .npy, .npz, .h5, .nc, .pt or .csv file")


@contextmanager
def variables(path: Path, wanted: str | None = None) -> Iterator[dict[str, Variable]]:
    """The file's arrays by name. The format is told from the content where it can be, not from the suffix.

    If ``wanted`` names a plain array, containers that are dear to open may be left out.
    """
    with path.open("rb") as stream:
        head = stream.read(_HDF5_STARTS[-1] + 8)
    with ExitStack() as stack:
        with reading(path):
            found = _contents(path, head, wanted, stack)
        yield found
