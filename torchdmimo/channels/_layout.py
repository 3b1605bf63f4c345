"""From a file's axes to ``[draw, rrh, antenna, ue]``."""

import math
import re
import warnings
from typing import Any

from .. import _checks
from . import _labels
from ._formats import Variable

AXES = ("draw", "subcarrier", "rrh", "antenna", "ue", "ue_antenna", "complex")
ERROR_AXES = ("draw", "subcarrier", "rrh", "antenna", "ue", "complex")
# The order of an arranged array. A covariance's second antenna axis is its column.
_ORDER = ("draw", "subcarrier", "rrh", "antenna", "ue", "ue_antenna", "column", "complex")
# One may stand for the other on purpose: single-antenna sites as one array, or subcarriers as draws.
_KIN = ({"rrh", "antenna"}, {"draw", "subcarrier"})


class Default(str):
    """A layout that the caller did not choose."""


def parse(layout: str, required: tuple[str, ...] = (), allowed: tuple[str, ...] = AXES) -> list[str]:
    if not isinstance(layout, str):
        raise ValueError(f'a layout is a string such as "antenna ue draw"; got {layout!r}')
    axes = ["antenna" if word == "bs_antenna" else word for word in re.findall(r"[^\s,\[\]]+", layout.lower())]
    for axis in axes:
        if axis not in allowed:
            raise ValueError(f"layout {layout!r} has the unknown axis {axis!r}; the axes are {', '.join(allowed)}")
    if allowed is ERROR_AXES and axes.count("antenna") == 2:
        axes[axes.index("antenna", axes.index("antenna") + 1)] = "column"
    if twice := [axis for axis in axes if axes.count(axis) > 1]:
        raise ValueError(f"layout {layout!r} names {twice[0]!r} twice")
    if missing := [axis for axis in required if axis not in axes]:
        raise ValueError(f"layout {layout!r} needs the axis {missing[0]!r}")
    return axes


def _spelled(axes: list[str]) -> str:
    return " ".join(axes).replace("column", "antenna")


def _fitted(shape: tuple[int, ...], axes: list[str], matlab: bool) -> tuple[int, ...] | None:
    """``shape`` with one entry per axis, or None. MATLAB drops trailing axes of size 1, and adds one to vectors."""
    if len(shape) > len(axes):
        return shape[: len(axes)] if all(n == 1 for n in shape[len(axes) :]) else None
    if matlab or all(axis in ("draw", "subcarrier") for axis in axes[len(shape) :]):
        return shape + (1,) * (len(axes) - len(shape))
    return None


def _check_dims(label: str, variable: Variable, axes: list[str]) -> None:
    """Compare the layout with the names that the file gives its axes."""
    given, named = _spelled(axes).split(), [_labels.axis_of(dim) for dim in variable.dims]
    pairs = [(i, name, axis) for i, (name, axis) in enumerate(zip(named, given, strict=False)) if name and name != axis]
    pairs = [(i, name, axis) for i, name, axis in pairs if max(variable.shape[i : i + 1], default=0) > 1]
    said = f"{label} names its axes {' '.join(dim or '?' for dim in variable.dims)!r}"
    if any(name in given and named.count(name) == 1 for _, name, _ in pairs):
        rest = iter(axis for axis in given if axis not in named)
        proposal = " ".join(name or next(rest, "?") for name in named)
        raise ValueError(f"{said}, which the layout {_spelled(axes)!r} contradicts; pass the layout {proposal!r}")
    if pairs := [(i, name, axis) for i, name, axis in pairs if {name, axis} not in _KIN]:
        warnings.warn(f"{said}, but the layout reads {variable.dims[pairs[0][0]]!r} as {pairs[0][2]}", stacklevel=2)


def _of_stack(label: str, variable: Variable, axes: list[str]) -> tuple[tuple[int, ...], list[str]]:
    """A layout describes one element, and the elements are the RRHs, unless it begins with their own axes."""
    grid, element = variable.shape[: variable.stacked], variable.shape[variable.stacked :]
    if variable.matlab and len(element) == 2 and 1 in element and len(axes) == len(grid) + 1 and "rrh" in axes:
        element = (math.prod(element),)  # A row or a column.
    if "rrh" not in axes and not (axes[:1] in (["draw"], ["subcarrier"]) and len(axes) > len(element)):
        axes = ["rrh", *axes]
    if len(axes) < len(grid + element) or not set(axes[: len(grid)]) <= {"draw", "subcarrier", "rrh", "ue", "complex"}:
        raise ValueError(
            f"{label} is {' x '.join(map(str, grid))} arrays of shape {list(element)}; begin the layout with what they "
            f'are, as in "{" ".join(["rrh", "ue", "draw"][: len(grid)])} ...", and go on with the axes of one'
        )
    return grid + element, axes


def arrange(
    label: str, x: Any, variable: Variable, axes: list[str], ue_antenna: int | None, used: int | None = None
) -> Any:
    """``x`` as ``[draw, rrh, antenna, ue, column]``. Subcarriers count as draws; there must be ``used``, if given."""
    found, axes = _of_stack(label, variable, axes) if variable.stacked else (x.shape, axes)
    shape = _fitted(found, axes, variable.matlab)
    if shape is None:
        raise ValueError(
            f"{label} has shape {list(x.shape)}, but the layout {_spelled(axes)!r} names {len(axes)} axes; pass a "
            "layout that names each axis, from: draw, subcarrier, rrh, antenna, ue, complex, and ue_antenna for a "
            "channel or a second antenna for a covariance"
        )
    if 0 in shape:
        raise ValueError(f"{label} is empty: its shape is {list(x.shape)}")
    _check_dims(label, variable, axes)
    size = dict.fromkeys(_ORDER, 1) | dict(zip(axes, shape, strict=True))
    if used not in (None, size["subcarrier"]):
        raise ValueError(
            f"{label} has {size['subcarrier']} subcarriers, but ofdm uses {used}; its subcarriers list the FFT bin of "
            "each one in the file"
        )
    order = [axes.index(axis) for axis in _ORDER if axis in axes]
    x = x.reshape(shape).transpose(order).reshape(-1, *(size[axis] for axis in _ORDER[2:]))
    if "complex" in axes and (size["complex"] != 2 or x.dtype.kind == "c"):
        raise ValueError(f"the complex axis must hold two real parts, but {label} is {x.dtype} of shape {list(shape)}")
    x = x[..., 0] + 1j * x[..., 1] if "complex" in axes else x[..., 0]
    if ue_antenna is None and size["ue_antenna"] > 1:
        raise ValueError(
            f"{label} has {size['ue_antenna']} antennas per UE, and the model has one; pass ue_antenna to pick it"
        )
    if _checks.count("ue_antenna", ue_antenna or 0, 0) >= size["ue_antenna"]:
        raise ValueError(f"ue_antenna={ue_antenna} is out of range: {label} has {size['ue_antenna']} per UE")
    return x[..., ue_antenna or 0, :]


def split(label: str, x: Any, rrhs: int, has_rrhs: bool) -> Any:
    """An arranged array with ``rrhs`` RRHs, whose antennas were stacked RRH by RRH unless it ``has_rrhs``."""
    if has_rrhs and x.shape[1] != _checks.count("rrhs", rrhs):
        raise ValueError(f"rrhs={rrhs}, but the rrh axis of {label} has size {x.shape[1]}")
    if math.prod(x.shape[1:3]) % _checks.count("rrhs", rrhs):
        raise ValueError(f"rrhs={rrhs} does not divide the {x.shape[2]} antennas of {label}")
    return x.reshape(len(x), rrhs, -1, *x.shape[3:])
