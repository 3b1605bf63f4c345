"""Writers of MATLAB's files, after MathWorks' description of the format, for what SciPy does not write."""

import io
import struct
import zlib

import h5py
import numpy as np
import scipy.sparse
from scipy.io import savemat


class Object:
    """An instance of a class such as ``string`` or ``table``, whose ``data`` goes to the file's store."""

    def __init__(self, kind, data=None):
        self.kind, self.data = kind, np.ones((1, 2)) if data is None else data


def cell(items, shape=None):
    x = np.empty(len(items), object)
    for i, item in enumerate(items):
        x[i] = item
    return x.reshape(shape or (1, -1))


def structs(**fields):
    return np.rec.fromarrays([cell(items) for items in fields.values()], names=list(fields)).view(np.ndarray)


def _element(kind, data):
    return struct.pack("<2I", kind, len(data)) + data + bytes(-len(data) % 8)


def _matrix(name, value):
    """One variable's element. SciPy writes it under a name of one letter, which is then replaced."""
    savemat(stream := io.BytesIO(), {"a": value})
    body = stream.getvalue()[136:]
    return _element(14, body.replace(b"\1\0\1\0a\0\0\0", _element(1, name.encode()), 1))


def _object(name, kind, data):
    texts = b"".join(_element(1, text.encode()) for text in (name, "MCOS", kind))
    return _element(14, _element(6, struct.pack("<2I", 17, 0)) + texts + _matrix("", data))


def save_v7(path, **variables):
    handle = np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32).T
    parts = [_object(n, v.kind, handle) if isinstance(v, Object) else _matrix(n, v) for n, v in variables.items()]
    if stored := [v.data for v in variables.values() if isinstance(v, Object)]:
        head = _element(6, struct.pack("<2I", 2, 0)) + _element(5, struct.pack("<2i", 1, 1)) + _element(1, b"")
        names = struct.pack("<2Hi", 5, 4, 5) + _element(1, b"MCOS\0")
        store = b"\0\1IM\0\0\0\0" + _element(14, head + names + _object("", "FileWrapper__", cell(stored)))
        parts.append(_matrix("", np.frombuffer(store, np.uint8)))
    packed = (struct.pack("<2I", 15, len(data)) + data for data in map(zlib.compress, parts))
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + b"".join(packed))


def _numbers(x):
    return np.rec.fromarrays([x.real, x.imag], names="real,imag") if np.iscomplexobj(x) else x


def _references(group, name, items):
    store = group.file.require_group("#refs#")
    references = [_put(store, str(len(store)) + "_" + name, item).ref for item in items.T.flat]
    return group.create_dataset(name, data=np.array(references, h5py.ref_dtype).reshape(items.T.shape))


def _put(group, name, value):
    while name in group or name + "~" in group.attrs:
        name += "_"
    group.attrs[name + "~"] = 1  # Taken, though its parts are written first.
    if isinstance(value, Object):
        item, kind = group.create_dataset(name, data=np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32)), value.kind
    elif isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.array([list(map(ord, value))], np.uint16).T), "char"
    elif isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for key, field in value.items():
            _put(item, key, field)
    elif scipy.sparse.issparse(value):
        item, kind, value = group.create_group(name), "double", value.tocsc()
        item.update(data=_numbers(value.data), ir=value.indices.astype("u8"), jc=value.indptr.astype("u8"))
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    elif value.dtype.names:
        item, kind = group.create_group(name), "struct"
        for key in value.dtype.names:
            _references(item, key, value[key])
    elif value.dtype.hasobject:
        item, kind = _references(group, name, value), "cell"
    else:
        item, kind = group.create_dataset(name, data=_numbers(np.atleast_2d(value).T)), "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
        if stored := [v.data for v in variables.values() if isinstance(v, Object)]:
            _references(file.create_group("#subsystem#"), "MCOS", cell(stored))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
