"""The whole SINDR as one differentiable CPU operator. Batch axes agree across arguments."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from . import layout, library
from .backends import dense

Point = tuple[Tensor, Tensor, Tensor, Tensor]  # h, error_var, power, noise_power


def _factorised(h: Tensor, error_var: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """A multiple of each BMMSE combiner of one problem, by Cholesky."""
    h, power = h.to(torch.complex128), power.double()
    level = (h.abs().square() + error_var.unsqueeze(-2)) @ power + noise.unsqueeze(-1)
    basis = (h / level.sqrt().unsqueeze(-1)).flatten(0, 1)
    w = dense.solve(dense.covariance(basis, power), basis)
    return w / torch.linalg.vector_norm(w, dim=0).clamp(min=1e-300)


def evaluate(
    point: Point, mmse: bool, single: bool, tolerance: float, warm: Tensor | None = None
) -> tuple[Tensor, Tensor, Any]:
    """The float64 SINDR, the state for derivatives and warm starts, and the passes each problem took."""
    from .backends.cpu import engine

    _checks.fits("the SINDR of this batch", 48 * (point[0].numel() + 16 * point[2].numel()))
    sindr, state, passes = engine.sindr(*point, mmse, single, tolerance, warm)
    if passes.size and passes.min() <= 0:
        h, error_var, power, noise = point
        _checks.finite("h", h)
        for name, x in (("error_var", error_var), ("power", power), ("noise_power", noise)):
            _checks.nonnegative(name, x, strict=x is noise)
        if not passes.all():
            raise ValueError("the received power overflows: power times |h|^2 is not finite")
        for p in (passes < 0).nonzero()[0]:  # Only the members that did not converge are factorised.
            index = tuple(torch.unravel_index(torch.tensor(p, device=h.device), power.shape[:-1])) if h.ndim > 3 else ()
            member = (h[index], error_var[index], power[index], noise[index])
            exact = engine.to_planar(_factorised(*member))
            sindr[index], state[index], _ = engine.sindr(*member, mmse, False, tolerance, exact, limit=1)
    return sindr, state, passes


def jacobian(point: Point, mmse: bool, single: bool, state: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Derivatives of ``scale * sindr`` by the powers ``[P, K, K]`` and the noise ``[P, K, B]``, in one pass."""
    from .backends.cpu import engine

    _, by_power, by_noise = engine.pullback(*point, mmse, single, state, scale, jacobian=True)
    return torch.from_numpy(by_power), torch.from_numpy(by_noise)


def _forward(h: Tensor, error_var: Tensor, power: Tensor, noise: Tensor, mmse: bool) -> tuple[Tensor, Tensor]:
    single = h.dtype == torch.complex64
    values, state, _ = evaluate((h, error_var, power, noise), mmse, single, layout.tolerance(single))
    return values.to(power.dtype), state


def _forward_shapes(h: Tensor, error_var: Tensor, power: Tensor, noise: Tensor, mmse: bool) -> tuple[Tensor, Tensor]:
    stride = layout.stride(h.shape[-3] * h.shape[-2])
    return power.new_empty(power.shape), power.new_empty(*power.shape, 2, stride, dtype=torch.float64)


def _backward(
    h: Tensor,
    error_var: Tensor,
    power: Tensor,
    noise: Tensor,
    mmse: bool,
    state: Tensor,
    cotangent: Tensor,
    channel: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    from .backends.cpu import engine

    single = h.dtype == torch.complex64
    bars = engine.pullback(h, error_var, power, noise, mmse, single, state, cotangent, channel=channel)
    shapes = (h.shape if channel else (*h.shape[:-1], 0), power.shape, noise.shape)
    kinds = (np.complex64, np.float32, np.float32) if single else (np.complex128, np.float64, np.float64)
    h_bar, power_bar, noise_bar = (
        x.reshape(s).astype(t, copy=False) for x, s, t in zip(bars, shapes, kinds, strict=True)
    )
    return torch.from_numpy(h_bar), torch.from_numpy(power_bar), torch.from_numpy(noise_bar)


def _backward_shapes(h: Tensor, error_var: Tensor, power: Tensor, noise: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    h_bar = h.new_empty(h.shape if rest[-1] else (*h.shape[:-1], 0))
    return h_bar, power.new_empty(power.shape), noise.new_empty(noise.shape)


_POINT = "Tensor h, Tensor error_var, Tensor power, Tensor noise, bool mmse"
_sindr = library.define(f"sindr({_POINT}) -> (Tensor, Tensor)", _forward, _forward_shapes)
_sindr_backward = library.define(
    f"sindr_backward({_POINT}, Tensor state, Tensor cotangent, bool channel) -> (Tensor, Tensor, Tensor)",
    _backward,
    _backward_shapes,
)


class _Backward(library.FinalDerivative):
    @staticmethod
    def forward(
        h: Tensor,
        error_var: Tensor,
        power: Tensor,
        noise: Tensor,
        mmse: bool,
        state: Tensor,
        cotangent: Tensor,
        channel: bool,
    ) -> tuple[Tensor, Tensor, Tensor]:
        return _sindr_backward(h, error_var, power, noise, mmse, state, cotangent, channel)


class _Sindr(torch.autograd.Function):
    """BMMSE maximises the SINDR, so the first derivative is the one at fixed weights: one pass, no solve."""

    generate_vmap_rule = True

    @staticmethod
    def forward(h: Tensor, error_var: Tensor, power: Tensor, noise: Tensor, mmse: bool) -> tuple[Tensor, Tensor]:
        return _sindr(h, error_var, power, noise, mmse)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mmse = inputs[4]
        ctx.save_for_backward(*inputs[:4], output[1])
        ctx.mark_non_differentiable(output[1])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor, _: Tensor) -> tuple[Any, ...]:
        return _gradients(ctx, cotangent, _sindr_backward)


class _EagerSindr(torch.autograd.Function):
    """The same outside any transform, without the dispatch that costs more than a small problem does."""

    @staticmethod
    def forward(ctx: Any, h: Tensor, error_var: Tensor, power: Tensor, noise: Tensor, mmse: bool) -> Tensor:
        values, state = _forward(h, error_var, power, noise, mmse)
        ctx.mmse = mmse
        ctx.save_for_backward(h, error_var, power, noise, state)
        return values

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
        return _gradients(ctx, cotangent, _backward if _plain(cotangent) else _sindr_backward)


def _plain(x: Tensor) -> bool:
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return False
    traced = torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack()
    return type(x) is Tensor and not traced and not torch._C._functorch.is_legacy_batchedtensor(x)


def _gradients(ctx: Any, cotangent: Tensor, final: Any) -> tuple[Any, ...]:
    h, error_var, power, noise, state = ctx.saved_tensors
    channel = ctx.needs_input_grad[0]
    call = _Backward.apply if torch.is_grad_enabled() else final
    h_bar, power_bar, noise_bar = call(h, error_var, power, noise, ctx.mmse, state, cotangent, channel)
    error_bar = noise_bar.unsqueeze(-1) * power.unsqueeze(-2) if ctx.needs_input_grad[1] else None
    return h_bar if channel else None, error_bar, power_bar, noise_bar, None


def sindr(h: Tensor, error_var: Tensor, power: Tensor, noise: Tensor, mmse: bool) -> Tensor:
    if _plain(h):
        return _EagerSindr.apply(h, error_var, power, noise, mmse)
    return _Sindr.apply(h, error_var, power, noise, mmse)[0]
