"""``C_r`` as a differentiable matrix-free operator. Batch axes agree across arguments."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import library
from .implicit import Covariance, inner


def _flat(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def implementation(basis: Tensor, weight: Tensor, single: bool, fused: bool, *operands: Tensor) -> Tensor:
        if basis.numel() == 0:
            return operands[0].new_empty(operands[0].shape)
        covariance = Covariance(
            basis.reshape(-1, *basis.shape[-2:]), weight.reshape(-1, weight.shape[-1]), single, fused
        )
        out = method(covariance, *(x.reshape(-1, *x.shape[-2:]) for x in operands))
        return out.reshape(*basis.shape[:-1], -1).contiguous()

    return implementation


_COVARIANCE = "Tensor basis, Tensor weight, bool single, bool fused"
_apply, _solve = (
    library.define(f"{name}({_COVARIANCE}, Tensor w) -> Tensor", _flat(method), lambda *a: a[4].new_empty(a[4].shape))
    for name, method in (("apply", Covariance.apply), ("solve", Covariance.solve))
)
_pullback = library.define(
    f"pullback({_COVARIANCE}, Tensor a, Tensor w) -> Tensor",
    _flat(Covariance.pullback),
    lambda basis, *_: basis.new_empty(basis.shape),
)


class _Pullback(library.FinalDerivative):
    @staticmethod
    def forward(basis: Tensor, weight: Tensor, single: bool, fused: bool, a: Tensor, w: Tensor) -> Tensor:
        return _pullback(basis, weight, single, fused, a, w)


def _gradients(basis: Tensor, weight: Tensor, flags: tuple[bool, bool], a: Tensor, w: Tensor) -> tuple[Any, ...]:
    z = _Pullback.apply(basis, weight, *flags, a, w)
    return 2 * weight.unsqueeze(-2) * z, inner(basis, z).squeeze(-2), None, None


class Apply(torch.autograd.Function):
    """``C_r w``."""

    generate_vmap_rule = True

    @staticmethod
    def forward(basis: Tensor, weight: Tensor, single: bool, fused: bool, w: Tensor) -> Tensor:
        return _apply(basis, weight, single, fused, w)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.flags = inputs[2:4]
        ctx.save_for_backward(inputs[0], inputs[1], inputs[4])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
        basis, weight, w = ctx.saved_tensors
        w_bar = _ApplyOnce.apply(basis, weight, *ctx.flags, cotangent) if ctx.needs_input_grad[4] else None
        if not (ctx.needs_input_grad[0] or ctx.needs_input_grad[1]):
            return None, None, None, None, w_bar
        return *_gradients(basis, weight, ctx.flags, cotangent, w), w_bar


class Solve(torch.autograd.Function):
    """``C_r^-1 right``, differentiated implicitly with one more solve."""

    generate_vmap_rule = True

    @staticmethod
    def forward(basis: Tensor, weight: Tensor, single: bool, fused: bool, right: Tensor) -> Tensor:
        return _solve(basis, weight, single, fused, right)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.flags = inputs[2:4]
        ctx.save_for_backward(inputs[0], inputs[1], output)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
        basis, weight, w = ctx.saved_tensors
        adjoint = _SolveOnce.apply(basis, weight, *ctx.flags, cotangent)
        return *_gradients(basis, weight, ctx.flags, -adjoint, w), adjoint


class _ApplyOnce(library.FinalDerivative):
    forward = staticmethod(Apply.forward)


class _SolveOnce(library.FinalDerivative):
    forward = staticmethod(Solve.forward)
