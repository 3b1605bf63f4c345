"""NetCDF's conventions for missing and packed values, and its classic files. NetCDF-4 files are HDF5."""

from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ._variable import Fields, Node, RefusedError, part_names, typed

# What NetCDF leaves where nothing was written, by type. Bytes have too few values to spare one.
_DEFAULT_FILL = {
    "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": -9223372036854775806,
    "u8": 18446744073709551614, "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
}  # fmt: skip


def _decode_part(raw: Any, attributes: Mapping[str, Any], part: str | None, netcdf: bool) -> Any:
    def given(name: str) -> Any:
        value = np.ravel(attributes.get(name, []))
        if part and value.dtype.names:
            return value[part]
        if part and value.dtype.kind == "c":
            return getattr(value, part)
        return value.astype(float) if value.dtype.kind in "SUO" else value

    def stored(name: str) -> Any:
        """An attribute that is compared with the stored values, in their type."""
        value = given(name)
        if raw.dtype.kind == "f":
            return value.astype(raw.dtype)
        return value.astype(raw.dtype).astype(x.dtype) if unsigned and value.dtype.kind == "i" else value

    unsigned = raw.dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()
    x = raw.astype(f"u{raw.itemsize}") if unsigned else raw
    missing = np.isin(x, stored("_FillValue")) | np.isin(x, stored("missing_value"))
    # The default for floats is no measurement in any file, but that for integers is an ordinary count outside NetCDF.
    default = _DEFAULT_FILL.get(raw.dtype.str[1:])
    if default and (raw.dtype.kind == "f" or (netcdf and not unsigned and "_FillValue" not in attributes)):
        missing |= raw == raw.dtype.type(default)
    bounds = stored("valid_range")
    for low in bounds[:1] if len(bounds) == 2 else stored("valid_min"):
        missing |= x < low
    for high in bounds[1:] if len(bounds) == 2 else stored("valid_max"):
        missing |= x > high
    scale, offset = given("scale_factor"), given("add_offset")
    if max(len(scale), len(offset)) > 1:
        raise ValueError("scale_factor and add_offset must each be one number")
    x = x * float(scale[0]) if len(scale) else x
    x = x + float(offset[0]) if len(offset) else x
    return np.where(missing, np.nan, x) if missing.any() else x


def decode(raw: Any, attributes: Mapping[str, Any], netcdf: bool) -> Any:
    """Stored values unpacked by ``scale_factor`` and ``add_offset``, with NaN for those marked missing or invalid."""
    raw = np.asarray(raw)
    if parts := part_names(raw.dtype):
        real, imag = (_decode_part(raw[part], attributes, part, netcdf) for part in parts)
        return real + 1j * imag
    if raw.dtype.kind == "c":  # h5py reads a compound of r and i as complex, and its attributes too.
        real, imag = (_decode_part(getattr(raw, part), attributes, part, netcdf) for part in ("real", "imag"))
        return raw if np.may_share_memory(real, raw) and np.may_share_memory(imag, raw) else real + 1j * imag
    return raw if raw.dtype.names else _decode_part(raw, attributes, None, netcdf)


def classic(path: Path, head: bytes, stack: ExitStack) -> Node:
    from scipy.io import netcdf_file

    if head[3] == 5:
        raise RefusedError(f"{path} is in NetCDF's CDF-5 format; convert it with nccopy -k nc4")

    def read(name: str) -> Any:
        variable = file.variables[name]
        return decode(np.array(variable.data), variable._attributes, netcdf=True)

    # Mapped, so that nothing is read before its size is checked.
    file = stack.enter_context(netcdf_file(stack.enter_context(path.open("rb")), mmap=True))
    return Fields(
        [
            (name, typed(v.shape, v.data.dtype, partial(read, name), dims=v.dimensions))
            for name, v in file.variables.items()
        ]
    )
