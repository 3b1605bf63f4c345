"""Keep the library's arithmetic as it is written, whatever transform of torch it is called under."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

import torch
from torch import Tensor

_LIBRARY = torch.library.Library("torchdmimo", "DEF")
_P = ParamSpec("_P")
_T = TypeVar("_T")


@contextmanager
def as_written() -> Iterator[None]:
    """No autocast, and lazy conjugation and negation on: below a dispatch mode torch switches those two off."""
    keys, excluded = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with excluded(keys.Conjugate, False), excluded(keys.Negative, False), torch._C._DisableAutocast():
        yield


def eager(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Run :func:`as_written` and outside ``torch.compile``: for searches and long loops, which it would unroll."""
    plain = as_written()(function)
    uncompiled = torch._disable_dynamo(plain)

    @wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        # Importing the compiler takes seconds, and until someone has, nothing is being compiled.
        return (uncompiled if "torch._dynamo" in sys.modules else plain)(*args, **kwargs)

    return call


def define(schema: str, implementation: Callable[..., Any], shapes: Callable[..., Any]) -> Any:
    """Define an operator, opaque to ``torch.compile``, whose tensors all share their leading batch axes."""
    name = _LIBRARY.define(schema)
    _LIBRARY.impl(name, as_written()(implementation), "CompositeExplicitAutograd")
    operator = getattr(torch.ops.torchdmimo, name).default

    def batched(info: Any, axes: tuple[int | None, ...], *args: Any) -> tuple[Any, int]:
        def lead(x: Tensor, axis: int | None) -> Tensor:
            return x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)

        return operator(*(lead(x, a) if isinstance(x, Tensor) else x for x, a in zip(args, axes, strict=True))), 0

    torch.library.register_fake(operator, shapes, lib=_LIBRARY)
    torch.library.register_vmap(operator, batched, lib=_LIBRARY)
    return operator


class FinalDerivative(torch.autograd.Function):
    """Base of the backward passes, which cannot themselves be differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        return

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> NoReturn:
        raise RuntimeError('the matrix-free engines have first derivatives only; pass engine="dense" for higher ones')
