"""Tensors in, tensors out: the Python side of the fused engine. Batch axes agree across arguments."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import layout
from . import passes, planar, threads
from . import sindr as compiled

_NO_CHANNEL = np.empty((0, 0, 0, 0), np.complex128)


def _array(x: Tensor, axes: int, dtype: Any = np.float64) -> Any:
    """A C-ordered array with one batch axis."""
    array = x.numpy(force=True)
    return np.ascontiguousarray(array, dtype).reshape(-1, *array.shape[array.ndim - axes :])


@cache
def _team(pullback: bool, count: int, launcher: int) -> Any:
    team, slot = np.zeros(planar.SLOTS, np.int64), planar.PULLBACK if pullback else planar.APPLY
    team[planar.LAUNCHER], team[planar.THREADS] = launcher, count
    team[slot : slot + 2] = [passes.compiled(pullback, double).address for double in (False, True)]
    return team


def _dispatch(function: Any, pullback: bool, problems: int, antennas: int, rank: int, *args: Any) -> None:
    """Give threads whole problems if there are enough, and otherwise parts of each pass."""
    count = threads.count()
    across = count > 1 and problems > 1 and (problems >= 4 * count or antennas**2 * rank <= layout.PART_WORK)
    across = across and problems * (antennas + 64) ** 2 * rank > layout.PART_WORK
    team = _team(pullback, 1 if across else count, threads.launcher())
    if across:
        function(0, 0, team, *args)  # Compile here, where Ctrl-C is heard.
        threads.share(lambda first, last: function(first, last, team, *args), problems, count)
    else:
        function(0, problems, team, *args)


def _point(h: Tensor, error_var: Tensor, power: Tensor, noise: Tensor) -> tuple[Any, ...]:
    return _array(h, 3, np.complex128), _array(error_var, 2), _array(power, 1), _array(noise, 1)


def sindr(
    h: Tensor,
    error_var: Tensor,
    power: Tensor,
    noise: Tensor,
    mmse: bool,
    single: bool,
    tolerance: float,
    warm: Tensor | None = None,
    limit: int | None = None,
) -> tuple[Tensor, Tensor, Any]:
    """The float64 SINDR, the state for :func:`pullback`, and a flat array of pass counts."""
    point = _point(h, error_var, power, noise)
    problems, rrhs, antennas, ues = point[0].shape
    size = rrhs * antennas
    state = torch.empty(*power.shape, 2, layout.stride(size), dtype=torch.float64, device=h.device)
    if warm is not None:
        state.copy_(warm)
    values, count = np.empty((problems, ues)), np.empty(problems, np.int64)
    settings = (warm is not None, tolerance, limit or layout.pass_limit(size))
    arguments = (*point, mmse, single, _array(state, 3), *settings, values, count)
    _dispatch(compiled.forward, False, problems, size, ues, *arguments)
    return torch.from_numpy(values.reshape(power.shape)), state, count


def pullback(
    h: Tensor,
    error_var: Tensor,
    power: Tensor,
    noise: Tensor,
    mmse: bool,
    single: bool,
    state: Tensor,
    cotangent: Tensor,
    *,
    jacobian: bool = False,
    channel: bool = False,
) -> tuple[Any, Any, Any]:
    """Arrays with one batch axis: the cotangents of ``h``, ``power [P, rows, K]`` and ``noise [P, rows, B]``."""
    point = _point(h, error_var, power, noise)
    problems, rrhs, antennas, ues = point[0].shape
    rows = ues if jacobian else 1
    out = (
        np.empty_like(point[0]) if channel else _NO_CHANNEL,
        np.empty((problems, rows, ues)),
        np.empty((problems, rows, rrhs)),
    )
    arguments = (*point, mmse, single, _array(state, 3), _array(cotangent, 1), *out)
    _dispatch(compiled.backward, True, problems, rrhs * antennas, ues, *arguments)
    return out


def to_planar(x: Tensor) -> Tensor:
    """``[..., N, K]`` complex to ``[..., K, 2, stride]`` float64."""
    *batch, size, columns = x.shape
    out = x.new_zeros(*batch, columns, 2, layout.stride(size), dtype=torch.float64)
    out[..., :size] = torch.view_as_real(x.resolve_conj()).movedim(-3, -1)
    return out


def from_planar(x: Tensor, size: int) -> Tensor:
    return torch.view_as_complex(x[..., :size].movedim(-1, -3).contiguous())


def one_pass(basis: Tensor, weight: Tensor, left: Tensor | None, right: Tensor, single: Tensor) -> Tensor:
    """The fused twin of :func:`..tiles.one_pass`, with a choice of precision for each problem."""
    problems, size, rank = basis.shape
    planar_right = to_planar(right)
    planar_left = planar_right if left is None else to_planar(left)
    out = planar_right.new_empty(problems, right.shape[-1] if left is None else rank, *planar_right.shape[-2:])
    operands = (to_planar(basis).numpy(), _array(weight, 1), planar_left.numpy(), planar_right.numpy())
    arguments = (size, *operands, int(left is not None), _array(single, 0, np.bool_), out.numpy())
    _dispatch(compiled.one_pass, left is not None, problems, size, rank, *arguments)
    return from_planar(out, size)
