"""Channel files."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks, _files
from .._files import PathLike
from ..functional.internal import ADC, CSI, OFDM, checked_ofdm, covariances
from . import _choice, _formats, _layout

Paths = PathLike | Sequence[PathLike]
Names = str | Sequence[str] | None
_LAYOUT = _layout.Default("antenna ue draw")


@dataclass
class Stored:
    """What was read, with the numbers that its draws have in the file and the count of bad ones left out."""

    h: Tensor
    error_var: Tensor | None
    error_cov: Tensor | None
    numbers: list[int]
    skipped: int
    variables: list[str]


def _listed(names: Names) -> list[Any]:
    return [names] if names is None or isinstance(names, str) else list(names)


def _read(
    path: PathLike,
    name: str | None,
    axes: list[str],
    rrhs: int | None,
    ue_antenna: int | None,
    taken: list[str],
    used: int | None,
) -> tuple[Any, str]:
    file = _files.existing(path)
    if not isinstance(name, str | None):
        raise ValueError(f"a variable's name is a string; got {name!r}")
    with _formats.variables(file, name) as found:
        listed = _choice.only_candidate(file, found, axes, taken) if name is None else _formats.resolve(name, found)
        if listed is None:
            raise ValueError(f"{file} has no variable {name!r}; it holds {_choice.listing(found)}")
        label, variable = f"{listed!r} in {file}", found[listed]
        with _formats.reading(file):
            x = variable.array(label)
    x = _layout.arrange(label, x, variable, axes, ue_antenna, used)
    return x if rrhs is None else _layout.split(label, x, rrhs, "rrh" in axes or x.shape[1] > 1), listed


def _sites(
    path: Paths,
    names: Names,
    axes: list[str],
    rrhs: int | None = None,
    ue_antenna: int | None = None,
    taken: Names = (),
    used: int | None = None,
) -> tuple[Any, list[str]]:
    """One array, or several that are each an RRH, and their names."""
    paths, variables = [path] if isinstance(path, str | os.PathLike) else list(path), _listed(names)
    count = max(len(paths), len(variables))
    if {len(paths), len(variables)} - {1, count} or not count:
        raise ValueError(
            f"give one file or variable for all RRHs or one for each; got {len(paths)} and {len(variables)}"
        )
    if count > 1 and rrhs not in (None, count):
        raise ValueError(f"rrhs={rrhs}, but {count} arrays were given, one for each RRH")
    sources = zip(paths * (count // len(paths)), variables * (count // len(variables)), strict=True)
    read = [
        _read(p, name, axes, rrhs if count == 1 else None, ue_antenna, _listed(taken or ()), used)
        for p, name in sources
    ]
    arrays = [x for x, _ in read]
    if len({x.shape for x in arrays}) > 1:
        raise ValueError(f"the RRHs' arrays differ in [draw, rrh, antenna, ue]: {[list(x.shape[:4]) for x in arrays]}")
    return arrays[0] if count == 1 else np.concatenate(arrays, 1), list(dict.fromkeys(name for _, name in read))


def _errors(path: Paths, variable: Names, layout: str | None, h: Any, wideband: bool) -> Any:
    """Variances ``[draw, rrh, ue]`` or covariances ``[draw, rrh, ue, antenna, antenna]``, for one draw or for each."""
    if layout is None:
        raise ValueError('error_variable needs error_layout, such as "rrh ue" or "antenna antenna rrh ue"')
    axes = _layout.parse(layout, allowed=_layout.ERROR_AXES)
    if wideband and "subcarrier" in axes:
        raise ValueError("with ofdm the error is the same on every subcarrier; store their mean, without that axis")
    error, (draws, rrhs, antennas, ues) = _sites(path, variable, axes)[0].transpose(0, 1, 3, 2, 4), h.shape
    block = [antennas] * (("antenna" in axes) + ("column" in axes))
    error = error.reshape(error.shape[: 3 + len(block)])
    fits = len(error) in (1, draws) and error.shape[1:3] in ((rrhs, ues), (1, 1)) and list(error.shape[3:]) == block
    if not fits or (error.dtype.kind == "c" and len(block) < 2):
        raise ValueError(
            f"{variable!r} must be {'real ' * (len(block) < 2)}with [draw, rrh, ue{', antenna' * len(block)}] = "
            f"{[draws, rrhs, ues, *block]}; by error_layout it is {error.dtype} {list(error.shape)}"
            + '; covariances have two antenna axes, as in "antenna antenna rrh ue"'
            * (len(block) < 2)
        )
    if len(block) == 1:  # A variance for each antenna.
        error = np.where(np.eye(antennas, dtype=bool), error[..., None], 0)
    return np.broadcast_to(error, (len(error), rrhs, ues, *error.shape[3:]))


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


def _good_draws(path: Paths, bad: Any, kept: Any, users: Any, skip: bool) -> Any:
    """Which draws are whole, given the links ``[draw, rrh, ue]`` that are not."""
    good, sites, ues = ~bad.any((1, 2)), bad.any((0, 2)), bad.any((0, 1))
    if good.all() or (skip and good.any()):
        return good
    place = f"draws {_runs(kept[~good])} for UE{'s' * (int(ues.sum()) > 1)} {_runs(users[ues])}"
    place += "" if sites.all() else f" at RRH{'s' * (int(sites.sum()) > 1)} {_runs(np.flatnonzero(sites))}"
    advice = "pass skip_bad_draws to leave those draws out, or choose draws" if good.any() else "no draw is whole"
    advice += "" if ues.all() else " or ues" if good.any() else "; choose other ues"
    raise ValueError(f"{path} has NaN, infinite or missing values in {place} (numbered from 0); {advice}")


def read_channels(
    path: Paths,
    layout: str | None = _LAYOUT,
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
    ofdm: OFDM | None = None,
) -> Stored:
    if layout is None:
        file = _files.existing(path if isinstance(path, str | os.PathLike) else path[0])
        with _formats.variables(file) as held:
            raise ValueError(
                f'{file} holds {_choice.listing(held)}; pass a layout that names the axes, such as "antenna ue draw", '
                f"from: {', '.join(_layout.AXES)}"
            )
    used = None if (ofdm := checked_ofdm(ofdm)) is None else len(ofdm.subcarriers)
    axes = _layout.parse(layout, () if used is None else ("subcarrier",))
    if not {"antenna", "rrh", "ue"} & set(axes):
        raise ValueError(f"layout {layout!r} needs the axis 'antenna', or 'rrh' if each has one antenna")
    if imag_variable is not None and variable is None:
        raise ValueError("imag_variable needs variable, the real part")
    h, names = _sites(path, variable, axes, rrhs, ue_antenna, error_variable, used)
    h = h[..., 0]
    if imag_variable is not None:
        imag, imag_names = _sites(path, imag_variable, axes, rrhs, ue_antenna, used=used)
        imag, names = imag[..., 0], names + imag_names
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
    if isinstance(layout, _layout.Default) and h.shape[3] > (antennas := h.shape[1] * h.shape[2]):
        warnings.warn(
            f"by the default layout {layout!r}, {path} has more UEs ({h.shape[3]}) than antennas ({antennas}); "
            'pass layout="ue antenna draw" if its rows are UEs, or this layout if they are not',
            stacklevel=3,
        )
    h = h.reshape(-1, used or 1, *h.shape[1:])
    error = None if error_variable is None else _errors(path, error_variable, error_layout, h[:, 0], used is not None)
    kept, users = _selection("draws", draws, len(h)), _selection("ues", ues, h.shape[-1])
    h = h[..., users][kept]
    bad = ~np.isfinite(h).all((1, 3))
    if error is not None:
        error = error[kept if len(error) > 1 else [0]][:, :, users]
        bad |= ~np.isfinite(error).all(tuple(range(3, error.ndim)))
    good = _good_draws(path, bad, kept, users, skip_bad_draws)
    channels = torch.from_numpy(np.ascontiguousarray(h[good, 0] if used is None else h[good]))
    stored = Stored(channels, None, None, kept[good].tolist(), int((~good).sum()), names)
    if error is not None:
        values = torch.from_numpy(np.ascontiguousarray(error[good] if len(error) > 1 else error))
        if values.ndim == 3:
            stored.error_var = values.expand(len(channels), -1, -1).contiguous()
        else:  # The draws share one copy of covariances that are the same for all.
            stored.error_cov = covariances(repr(error_variable), values, channels).expand(len(channels), -1, -1, -1, -1)
    return stored


def load_channels(
    path: Paths,
    layout: str = _LAYOUT,
    variable: Names = None,
    rrhs: int | None = None,
    *,
    imag_variable: Names = None,
    ue_antenna: int | None = None,
    ues: Sequence[int] | None = None,
    draws: Sequence[int] | None = None,
    skip_bad_draws: bool = False,
    ofdm: OFDM | None = None,
) -> Tensor:
    """Read ``[draws, B, M, K]`` complex channels from a .mat, .npy, .npz, .h5, .nc, .pt or .csv file.

    The result has the file's precision.

    Args:
        path: a file, or a list with one file per RRH.
        layout: the file's axes, from ``draw``, ``rrh``, ``antenna`` and ``ue``; also ``subcarrier``,
            ``ue_antenna``, and ``complex`` for an axis of real and imaginary parts. For .mat files of
            any version, the order is the one that MATLAB shows. Without ``antenna``, each RRH has one.
        variable: the array's name, or a list with one per RRH. It may be left out if only one can be meant.
            ``H{2}`` and ``site(2).H`` are elements of MATLAB's containers; ``H`` and ``site.H`` are all, as the RRHs.
        rrhs: splits an antenna axis that is stacked RRH by RRH.
        imag_variable: the imaginary part, if ``variable`` is the real one.
        ue_antenna: which antenna of multi-antenna UEs to take.
        ues, draws: which to take, numbered from 0.
        skip_bad_draws: leave out draws with NaN, infinite or missing values instead of refusing the file.
        ofdm: keeps the ``subcarrier`` axis, for ``[draws, S, B, M, K]``. Without it, each subcarrier counts as a
            narrowband draw with ADCs of its own, which no OFDM receiver has.

    Example:
        >>> torch.save(torch.ones(8, 10, 3, dtype=torch.complex64), "cell_free.pt")
        >>> td.load_channels("cell_free.pt", layout="antenna draw ue", rrhs=4).shape
        torch.Size([10, 4, 2, 3])
    """
    return read_channels(
        path, layout, variable, rrhs, imag_variable=imag_variable, ue_antenna=ue_antenna, ues=ues, draws=draws,
        skip_bad_draws=skip_bad_draws, ofdm=ofdm,
    ).h  # fmt: skip


def load_csi(
    path: Paths,
    *,
    error_variable: Names,
    error_layout: str,
    adc: ADC | None = None,
    ofdm: OFDM | None = None,
    **options: Any,
) -> CSI:
    """Read channel estimates with their linear error variances or covariances, as a :class:`CSI` with one batch axis.

    ``error_layout`` names the variances' axes from ``draw``, ``rrh`` and ``ue``. Covariances also have
    ``antenna`` twice, for their rows and then their columns, as in ``"antenna antenna rrh ue"``. The other options are
    those of :func:`load_channels`, and choose draws and UEs in both arrays alike. It carries ``adc`` and ``ofdm``.

    Example:
        >>> torch.save({"H": torch.ones(2, 8, 3, dtype=torch.complex64), "e": torch.ones(3, 2)}, "estimates.pt")
        >>> td.channels.load_csi("estimates.pt", layout="rrh antenna ue", error_variable="e", error_layout="ue rrh")
        CSI(batch=[1], B=2, M=8, K=3, white error, torch.complex64)
    """
    stored = read_channels(path, error_variable=error_variable, error_layout=error_layout, ofdm=ofdm, **options)
    return CSI(stored.h, stored.error_var, stored.error_cov, adc=adc, ofdm=ofdm)
