"""HDF5 files: plain ones, NetCDF-4, and MATLAB's v7.3."""

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ... import _checks
from . import _matlab, _netcdf
from ._names import flatten
from ._variable import MATLAB_NUMBERS, Elements, Fields, Node, Variable, sparse, typed

# From this many entries on, the size check speaks first of a dataset without data.
_HUGE = 2**27


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


class _Reader:
    def __init__(self, file: Any, matlab: bool, netcdf: bool) -> None:
        import h5py

        self.h5py, self.file, self.matlab = h5py, file, matlab
        self.netcdf = netcdf or "_NCProperties" in file.attrs
        self.arrays: dict[Any, Node] = {}  # Links give one array several names.

    def node(self, item: Any) -> Node:
        if item.file != self.file:
            return Variable((), "a reference to another file", suspect=True)
        kind = _text(item.attrs.get("MATLAB_class", ""))
        if item.attrs.get("MATLAB_empty", 0):
            return Variable((0, 0), "a MATLAB empty array")
        if kind not in ("", "cell", "struct", *MATLAB_NUMBERS):
            return _matlab.not_numeric(kind)
        if isinstance(item, self.h5py.Group):
            return self._sparse(item) if "MATLAB_sparse" in item.attrs else self._group(item, kind)
        if not isinstance(item, self.h5py.Dataset):
            return Variable((), "a data type")
        if self.h5py.check_ref_dtype(item.dtype) is self.h5py.Reference:
            return self.cells(item, self.matlab or bool(kind))
        if item.id not in self.arrays:
            self.arrays[item.id] = self._array(item, self.matlab or bool(kind))
        return self.arrays[item.id]

    def cells(self, item: Any, flip: bool) -> Node:
        targets = self._targets(item, flip)
        return Elements(targets.shape, map(self._follow, targets.flat), "{}" if flip else "", item.id)

    def _targets(self, item: Any, flip: bool) -> Any:
        _checks.fits(f"{item.name!r}, whose header gives the shape {list(item.shape)},", 64 * item.size)
        targets = np.atleast_1d(item[()])
        return targets.T if flip else targets

    def _follow(self, reference: Any) -> Node:
        return self.node(self.file[reference]) if reference else Variable((), "nothing")

    def _children(self, group: Any) -> Iterator[tuple[str, Node]]:
        for name in group:
            if name.startswith("#") and group.name == "/":  # MATLAB's own stores.
                continue
            if isinstance(link := group.get(name, getlink=True), self.h5py.ExternalLink):
                yield name, Variable((), f"a link to {link.path} in the file {link.filename}", suspect=True)
            elif isinstance(link, self.h5py.SoftLink) and group.get(name) is None:
                yield name, Variable((), "a link that leads nowhere")
            elif not _text((item := group[name]).attrs.get("NAME", "")).startswith("This is a netCDF dimension but"):
                yield name, self.node(item)

    def _group(self, group: Any, kind: str) -> Node:
        # Each field of a struct array is an array of references, which unlike a cell array has no class.
        if kind == "struct" and len(group) and all(self._is_field_array(group, name) for name in group):
            fields = {name: self._targets(group[name], True) for name in group}
            shape = next(iter(fields.values())).shape
            structs = (Fields([(n, self._follow(x[i])) for n, x in fields.items()]) for i in np.ndindex(shape))
            return Elements(shape, structs, "()", group.id)
        return Fields(self._children(group), "." if self.matlab or kind else "/", group.id)

    def _is_field_array(self, group: Any, name: str) -> bool:
        item = group.get(name)
        references = isinstance(item, self.h5py.Dataset) and self.h5py.check_ref_dtype(item.dtype)
        return bool(references and "MATLAB_class" not in item.attrs)

    def _sparse(self, group: Any) -> Node:
        from scipy.sparse import csc_array

        def build() -> Any:
            parts = flatten(Fields(self._children(group)))
            data, rows, starts = (parts[name].array(group.name).ravel() for name in ("data", "ir", "jc"))
            return csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)

        shape = (int(group.attrs["MATLAB_sparse"]), group["jc"].size - 1)
        if "data" not in group:
            return Variable(shape, "real", lambda: np.zeros(shape), matlab=True)
        return sparse(shape, group["data"].dtype, build, matlab=True)

    def _dims(self, item: Any) -> tuple[str, ...]:
        scales = item.attrs.get("DIMENSION_LIST", [[]] * item.ndim)
        names = (self.file[own[0]].name.rsplit("/", 1)[-1] if len(own) else "" for own in scales)
        dims = tuple(dim.label or name for dim, name in zip(item.dims, names, strict=True))
        return dims if any(dims) else ()

    def _array(self, item: Any, flip: bool) -> Node:
        shape = (item.shape or ())[:: -1 if flip else 1]  # MATLAB stores its axes in reverse.
        ragged = self.h5py.check_vlen_dtype(item.dtype)
        if item.external or item.is_virtual:
            return Variable(shape, "a reference to another file", suspect=True)
        if item.dtype.hasobject and item.dtype.names:  # Records that also hold text.
            names = [name for name in item.dtype.names if not item.dtype[name].hasobject]
            return typed(shape, np.dtype([(n, item.dtype[n]) for n in names]), lambda: item.fields(names)[()])
        if item.dtype.hasobject:
            kind = "text" if ragged in (str, bytes) else "values of varying length"
            return Variable(shape, kind, suspect=getattr(ragged, "kind", "") in ("c", "V"))
        if item.shape is None or (0 < item.size < _HUGE and item.id.get_storage_size() == 0):
            return Variable(shape, "a dataset that was never written")
        if flip:
            return typed(shape, item.dtype, lambda: np.asarray(item[()]).T, matlab=True)
        return typed(
            shape + item.dtype.shape, item.dtype.base, lambda: _netcdf.decode(item[()], item.attrs, self.netcdf),
            dims=self._dims(item),
        )  # fmt: skip


def datasets(path: Path, head: bytes, stack: ExitStack) -> dict[str, Variable]:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    reader = _Reader(file, head.startswith(b"MATLAB"), path.suffix.lower() in (".nc", ".nc4"))
    found = flatten(reader.node(file))
    if "#subsystem#/MCOS" in file:
        _matlab.mark_objects(found, lambda: reader.cells(file["#subsystem#/MCOS"], flip=True))
    return found
