"""Numba decorators that cache compiled code wherever a cache can be written."""

import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.types import CPointer, int64, unliteral, void

from ... import limits
from ...laws import table

# No fastmath: freshly compiled and cached code are optimised apart, and would then round differently.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
_njit: Any = numba.njit

_FILES = (*sorted(Path(__file__).parent.glob("*.py")), Path(limits.__file__), Path(table.__file__))
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in _FILES))


@cache
def _announce() -> None:
    logging.getLogger("torchdmimo").info("compiling the CPU kernel, which takes about 20 s and is then cached")


class _Cache(FunctionCache):
    """Numba watches only the file that defines a function; this also watches the files it inlines."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), _SOURCES.hexdigest())

    def load_overload(self, sig: Any, context: Any) -> Any:
        found = super().load_overload(sig, context)
        if found is None:
            _announce()
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:  # A full disk costs the next process a compilation, and nothing else.
            return


def _cached(compiled: Any, function: Callable[..., Any]) -> Any:
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # Neither the install nor the user's cache folder is writable.
        return compiled
    return compiled


def _unspecialised(dispatcher: Any) -> Any:
    """Compile once for all integer constants among the arguments, not once for each."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return dispatcher


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls."""
    return _unspecialised(_njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function))


def inline(function: Callable[..., Any]) -> Any:
    """As :func:`inner`, for a function whose vectors must stay in its caller's registers."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return _unspecialised(_njit(**options, **_OPTIONS)(function))


def entry(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls; it releases the GIL."""
    return _cached(_njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function), function)


def task(function: Callable[..., Any]) -> Any:
    """Compile ``void function(int64 *)`` now, as a C function for a team of threads."""
    compiled = _cached(CFunc(function, ((CPointer(int64),), void), locals={}, options=_OPTIONS), function)
    compiled.compile()
    return compiled
