"""Register engine calls as torch operators, so that ``torch.compile`` and ``vmap`` treat them as opaque."""

from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

_LIBRARY = torch.library.Library("torchdmimo", "DEF")


def define(schema: str, implementation: Callable[..., Any], shapes: Callable[..., Any]) -> Any:
    """Define an operator whose tensor arguments and results all share their leading batch axes."""
    name = _LIBRARY.define(schema)
    _LIBRARY.impl(name, implementation, "CompositeExplicitAutograd")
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
