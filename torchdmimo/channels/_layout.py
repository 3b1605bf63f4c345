"""From a file's axes to ``[draw, rrh, antenna, ue]``."""

import math
import re
from typing import Any

from .. import _checks

AXES = ("draw", "subcarrier", "rrh", "antenna", "ue", "ue_antenna", "complex")


class Default(str):
    """A layout that the caller did not choose."""


def parse(layout: str, required: tuple[str, ...], allowed: tuple[str, ...] = AXES) -> list[str]:
    if not isinstance(layout, str):
        raise ValueError(f'a layout is a string such as "antenna ue draw"; got {layout!r}')
    axes = ["antenna" if word == "bs_antenna" else word for word in re.findall(r"[^\s,\[\]]+", layout.lower())]
    for axis in axes:
        if axis not in allowed:
            raise ValueError(f"layout {layout!r} has the unknown axis {axis!r}; the axes are {', '.join(allowed)}")
        if axes.count(axis) > 1:
            raise ValueError(f"layout {layout!r} names {axis!r} twice")
    if missing := [axis for axis in required if axis not in axes]:
        raise ValueError(f"layout {layout!r} needs the axis {missing[0]!r}")
    return axes


def fitted(shape: tuple[int, ...], axes: list[str], matlab: bool) -> tuple[int, ...] | None:
    """``shape`` with one entry per axis, or None. MATLAB drops trailing axes of size 1, and adds one to vectors."""
    if len(shape) > len(axes):
        return shape[: len(axes)] if all(n == 1 for n in shape[len(axes) :]) else None
    if matlab or all(axis in ("draw", "subcarrier") for axis in axes[len(shape) :]):
        return shape + (1,) * (len(axes) - len(shape))
    return None


def arrange(label: str, x: Any, axes: list[str], matlab: bool, rrhs: int | None, ue_antenna: int | None) -> Any:
    """``x`` as ``[draw, rrh, antenna, ue]``. Subcarriers count as draws."""
    shape = fitted(x.shape, axes, matlab)
    if shape is None:
        raise ValueError(
            f"{label} has shape {list(x.shape)}, but the layout {' '.join(axes)!r} names {len(axes)} axes; "
            f"pass a layout that names each axis, from: {', '.join(AXES)}"
        )
    if 0 in shape:
        raise ValueError(f"{label} is empty: its shape is {list(x.shape)}")
    size = dict.fromkeys(AXES, 1) | dict(zip(axes, shape, strict=True))
    order = [axes.index(axis) for axis in AXES if axis in axes]
    x = x.reshape(shape).transpose(order).reshape(-1, *(size[axis] for axis in AXES[2:]))
    if "complex" in axes and (size["complex"] != 2 or x.dtype.kind == "c"):
        raise ValueError(f"the complex axis must hold two real parts, but {label} is {x.dtype} of shape {list(shape)}")
    x = x[..., 0] + 1j * x[..., 1] if "complex" in axes else x[..., 0]
    if ue_antenna is None and size["ue_antenna"] > 1:
        raise ValueError(
            f"{label} has {size['ue_antenna']} antennas per UE, and the model has one; pass ue_antenna to pick it"
        )
    if _checks.count("ue_antenna", ue_antenna or 0, 0) >= size["ue_antenna"]:
        raise ValueError(f"ue_antenna={ue_antenna} is out of range: {label} has {size['ue_antenna']} per UE")
    x = x[..., ue_antenna or 0]
    if rrhs is None:
        return x
    if "rrh" in axes and size["rrh"] != _checks.count("rrhs", rrhs):
        raise ValueError(f"rrhs={rrhs}, but the rrh axis of {label} has size {size['rrh']}")
    if math.prod(x.shape[1:3]) % _checks.count("rrhs", rrhs):
        raise ValueError(
            f"rrhs={rrhs} does not divide the {size['antenna']} antennas of {label}, of shape {list(shape)}"
        )
    return x.reshape(len(x), rrhs, -1, x.shape[-1])
