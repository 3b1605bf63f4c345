"""The numeric arrays in a .mat, .npy, .npz, .h5 or .pt file. Shapes are read before any data."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ._hdf5 import datasets
from ._matlab import workspace
from ._numpy import npy, zipped
from ._torch import tensors
from ._variable import MATLAB_NUMBERS as MATLAB_NUMBERS
from ._variable import RefusedError, Variable
from ._variable import typed as typed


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
                found = datasets(path, stack, head.startswith(b"MATLAB"))
            elif head.startswith(b"\x93NUMPY"):
                found = {"array": npy(lambda: path.open("rb"), path.stat().st_size)}
            elif head.startswith(b"PK"):
                found = zipped(path, stack)
            elif head.startswith(b"version https://git-lfs"):
                raise RefusedError(f"{path} is a Git LFS pointer, not the data; run git lfs pull")
            elif head.startswith(b"# Created by Octave"):
                raise RefusedError(f"{path} is in Octave's text format; save it with save -v7")
            elif suffix in (".pt", ".pth"):
                found = tensors(path)
            elif head.startswith(b"\x80"):
                raise RefusedError(f"{path} is a pickle, which is never unpickled; save the array with numpy.save")
            elif suffix == ".mat" or head.startswith(b"MATLAB"):
                found = workspace(path)
            elif suffix in (".npy", ".npz", ".h5", ".hdf5"):
                raise EOFError(f"it does not begin as a {suffix} file does")
            else:
                raise RefusedError(f"{path} is not a .mat, .npy, .npz, .h5 or .pt file")
        yield found
