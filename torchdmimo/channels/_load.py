"""Channel files."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _files
from .._files import PathLike
from ..functional._csi import CSI
from . import _formats, _layout

Paths = PathLike | Sequence[PathLike]
Names = str | Sequence[str] | None


def _listing(found: dict[str, _formats.Variable]) -> str:
    items = [f"{name!r} {list(v.shape)} ({v.kind})" for name, v in list(found.items())[:40]]
    return ", ".join(items) + (f" and {len(found) - 40} more" if len(found) > 40 else "") if items else "no variables"


def _only_candidate(path: Path, found: dict[str, _formats.Variable], axes: list[str]) -> str:
    """The one array that can be the channel. Scalars, text, and real arrays of fewer axes cannot."""
    names = [name for name, v in found.items() if v.read and any(n > 1 for n in v.shape)] or list(found)
    if len(names) > 1 and "complex" not in axes and all(found[name].read for name in names):
        with _formats.reading(path):
            channels = [
                n for n in names if found[n].kind != "real" and found[n].array(f"{n!r} in {path}").dtype.kind == "c"
            ]
        if len(channels) == 1:
            shape = found[channels[0]].shape
            names = [n for n in names if len(found[n].shape) > len(shape) or found[n].shape == shape or n in channels]
            pairs = [
                found[n].shape
                for n in found
                if n not in channels and found[n].read and len(found[n].shape) == len(axes) > 2
            ]
            names = names if len(pairs) == len(set(pairs)) else []
    if len(names) != 1:
        raise ValueError(
            f"{path} holds {_listing(found)}; pass variable to say which is the channel "
            "(and imag_variable if its imaginary part is apart)"
        )
    return names[0]


def _read(path: PathLike, name: str | None, axes: list[str], rrhs: int | None, ue_antenna: int | None) -> Any:
    file = _files.existing(path)
    with _formats.variables(file) as found:
        name = _only_candidate(file, found, axes) if name is None else name.lstrip("/")
        if name not in found:
            raise ValueError(f"{file} has no variable {name!r}; it holds {_listing(found)}")
        label = f"{name!r} in {file}"
        with _formats.reading(file):
            x = found[name].array(label)
        return _layout.arrange(label, x, axes, found[name].matlab, rrhs, ue_antenna)


def _sites(path: Paths, names: Names, axes: list[str], rrhs: int | None = None, ue_antenna: int | None = None) -> Any:
    """One array, or several that are each an RRH."""
    paths = [path] if isinstance(path, str | os.PathLike) else list(path)
    variables = [names] if names is None or isinstance(names, str) else list(names)
    count = max(len(paths), len(variables))
    if {len(paths), len(variables)} - {1, count} or not count:
        raise ValueError(
            f"give one file or variable for all RRHs or one for each; got {len(paths)} and {len(variables)}"
        )
    if count > 1 and rrhs not in (None, count):
        raise ValueError(f"rrhs={rrhs}, but {count} arrays were given, one for each RRH")
    sources = zip(paths * (count // len(paths)), variables * (count // len(variables)), strict=True)
    arrays = [_read(p, name, axes, rrhs if count == 1 else None, ue_antenna) for p, name in sources]
    if len({x.shape for x in arrays}) > 1:
        raise ValueError(f"the RRHs' arrays differ in [draw, rrh, antenna, ue]: {[list(x.shape) for x in arrays]}")
    return arrays[0] if count == 1 else np.concatenate(arrays, 1)


def _selection(name: str, chosen: Sequence[int] | None, size: int) -> Any:
    if chosen is None:
        return np.arange(size)
    if not hasattr(chosen, "__len__") or not len(chosen):
        raise ValueError(f"{name} must be a list of at least one index; got {chosen!r}")
    for index in chosen:
        if _checks.count(f"each of {name}", index, 0) >= size:
            raise ValueError(f"{name} has {index}, but the file has {size}, numbered from 0")
    if len({int(index) for index in chosen}) < len(chosen):
        raise ValueError(f"{name} names an index twice")
    return np.asarray(chosen)


def _runs(indices: Any) -> str:
    runs = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return ", ".join(f"{r[0]}" if len(r) == 1 else f"{r[0]} to {r[-1]}" for r in runs[:20]) + (
        ", ..." if len(runs) > 20 else ""
    )


def read_channels(
    path: Paths,
    layout: str | None = "antenna ue draw",
    variable: Names = None,
    rrhs: int | None = None,
    *,
    imag_variable: Names = None,
    ue_antenna: int | None = None,
    ues: Sequence[int] | None = None,
    draws: Sequence[int] | None = None,
    skip_bad_draws: bool = False,
    error_variable: Names = None,
    error_layout: str | None = None,
) -> tuple[Tensor, Tensor | None, list[int]]:
    """The channels, their error variances if asked for, and the numbers that the draws have in the file."""
    if layout is None:
        file = _files.existing(path if isinstance(path, str | os.PathLike) else path[0])
        with _formats.variables(file) as held:
            raise ValueError(
                f'{file} holds {_listing(held)}; pass a layout that names the axes, such as "antenna ue draw", '
                f"from: {', '.join(_layout.AXES)}"
            )
    axes = _layout.parse(layout, ("antenna",))
    if imag_variable is not None and variable is None:
        raise ValueError("imag_variable needs variable, the real part")
    h = _sites(path, variable, axes, rrhs, ue_antenna)
    if imag_variable is not None:
        imag = _sites(path, imag_variable, axes, rrhs, ue_antenna)
        if imag.shape != h.shape or "c" in (h.dtype.kind, imag.dtype.kind):
            raise ValueError(
                f"the two parts must be real and alike; "
                f"got {h.dtype} {list(h.shape)} and {imag.dtype} {list(imag.shape)}"
            )
        with np.errstate(invalid="ignore"):
            h = h + 1j * imag
    if h.dtype.kind != "c":
        raise ValueError(
            f"the channel in {path} is real; pass imag_variable if its imaginary part is another variable, "
            'or name the axis of the two parts "complex" in the layout'
        )
    error = None
    if error_variable is not None:
        if error_layout is None:
            raise ValueError('error_variable needs error_layout, such as "rrh ue"')
        error = _sites(path, error_variable, _layout.parse(error_layout, (), ("draw", "rrh", "ue")))[:, :, 0]
        links = (h.shape[0], h.shape[1], h.shape[3])
        if error.dtype.kind == "c" or error.shape[0] not in (1, links[0]) or error.shape[1:] not in (links[1:], (1, 1)):
            found = f"{error.dtype} {list(error.shape)}"
            raise ValueError(
                f"{error_variable!r} must be real with [draw, rrh, ue] = {list(links)}; by error_layout it is {found}"
            )
        error = np.broadcast_to(error, links)
    kept, users = _selection("draws", draws, len(h)), _selection("ues", ues, h.shape[-1])
    h, error = h[..., users][kept], None if error is None else error[..., users][kept]
    good = np.isfinite(h).all((1, 2, 3)) & (error is None or np.isfinite(error).all((1, 2)))
    if not good.all() and not (skip_bad_draws and good.any()):
        advice = (
            "pass skip_bad_draws to leave them out, or choose draws"
            if good.any()
            else "no draw is whole; choose other ues"
        )
        raise ValueError(f"{path} has NaN or infinite values in draws {_runs(kept[~good])} (numbered from 0); {advice}")
    channels = torch.from_numpy(np.ascontiguousarray(h[good]))
    return channels, None if error is None else torch.from_numpy(error[good]), kept[good].tolist()


def load_channels(
    path: Paths,
    layout: str = "antenna ue draw",
    variable: Names = None,
    rrhs: int | None = None,
    *,
    imag_variable: Names = None,
    ue_antenna: int | None = None,
    ues: Sequence[int] | None = None,
    draws: Sequence[int] | None = None,
    skip_bad_draws: bool = False,
) -> Tensor:
    """Read ``[draws, B, M, K]`` complex channels from a .mat, .npy, .npz, .h5 or .pt file, in its precision.

    Args:
        path: a file, or a list with one file per RRH.
        layout: the file's axes, from ``draw``, ``rrh``, ``antenna`` and ``ue``; also ``subcarrier`` (counted as
            draws), ``ue_antenna``, and ``complex`` for an axis of real and imaginary parts. For .mat files of
            any version, the order is the one that MATLAB shows.
        variable: the array's name, or a list with one per RRH. It may be left out if only one can be meant.
        rrhs: splits an antenna axis that is stacked RRH by RRH.
        imag_variable: the imaginary part, if ``variable`` is the real one.
        ue_antenna: which antenna of multi-antenna UEs to take.
        ues, draws: which to take, numbered from 0.
        skip_bad_draws: leave out draws with NaN or infinite values instead of refusing the file.

    Example:
        >>> torch.save(torch.ones(8, 10, 3, dtype=torch.complex64), "cell_free.pt")
        >>> td.load_channels("cell_free.pt", layout="antenna draw ue", rrhs=4).shape
        torch.Size([10, 4, 2, 3])
    """
    return read_channels(
        path, layout, variable, rrhs, imag_variable=imag_variable, ue_antenna=ue_antenna, ues=ues, draws=draws,
        skip_bad_draws=skip_bad_draws,
    )[0]  # fmt: skip


def load_csi(path: Paths, *, error_variable: Names, error_layout: str, **options: Any) -> CSI:
    """Read channel estimates with their linear error variances, as a :class:`CSI` with one batch axis.

    ``error_layout`` names the variances' axes from ``draw``, ``rrh`` and ``ue``. The other options are those
    of :func:`load_channels`, and choose draws and UEs in both arrays alike.

    Example:
        >>> torch.save({"H": torch.ones(2, 8, 3, dtype=torch.complex64), "e": torch.ones(3, 2)}, "estimates.pt")
        >>> td.channels.load_csi("estimates.pt", layout="rrh antenna ue", error_variable="e", error_layout="ue rrh")
        CSI(batch=[1], B=2, M=8, K=3, white error, torch.complex64)
    """
    h, error, _ = read_channels(path, error_variable=error_variable, error_layout=error_layout, **options)
    return CSI(h, error_var=error)
