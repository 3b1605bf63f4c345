"""The SINDR, its gradient and its Jacobian over any backend, on plain tensors whose batch axes agree.

BMMSE maximises the SINDR, so its first derivatives are those at fixed weights: one pass, and no solve.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from . import backends, library, limits
from .covariance import Covariance, Setup, chosen, in_each_precision, saturated
from .inputs import Inputs, Normalised, Point, inner, off_diagonal, square, widest
from .solve import solve

# What is wrong with a member after a first attempt.
_SATURATED, _ILLEGAL = 1, 2
# Complex numbers that the rows of a Jacobian may hold at once.
_JACOBIAN_BUDGET = {"cpu": 1 << 19, "other": 1 << 24}
# The relative error in the SINDR that taking the signal from the whole output may cost.
_CANCELLATION = 1e-7


class Evaluation(NamedTuple):
    """The SINDR in the widest precision, and what its derivatives and a later call start from.

    Attributes:
        state: ``[..., N + 1, K]``: BMMSE's weights or BMRC's ``Z w``, over each UE's interference and disturbance.
            A short cut has its own.
        double: ``[...]`` on the host: the members whose passes need float64.
        normalised: the point after gain control, which a derivative need not work out again.
    """

    sindr: Tensor
    state: Tensor
    double: Tensor
    warm: Tensor
    normalised: Normalised | None = None


def _short_cut(point: Point, setup: Setup, mmse: bool) -> backends.ShortCut | None:
    backend = backends.load(setup.engine, point.h.device)
    return backend.short_cut(point, setup.law, mmse) if hasattr(backend, "short_cut") else None


def state_like(point: Point, setup: Setup, mmse: bool) -> Tensor:
    if short_cut := _short_cut(point, setup, mmse):
        return short_cut.state_like(point)
    *batch, rrhs, antennas, ues = point.h.shape
    return point.h.new_empty(*batch, rrhs * antennas + 1, ues, dtype=_checks.complex_dtype(widest(point.h)))


def _flat(point: Point) -> Point:
    return point.map(lambda x, axes: x.reshape(-1, *x.shape[-axes:]))


def _attempt(
    covariance: Covariance, mmse: bool, tolerance: Tensor, flags: Tensor, warm: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The SINDR, the state, the warm start, and the flags on the host."""
    signal, weight = covariance.signal, covariance.weight.mT
    w, warm, flags = solve(covariance, tolerance, flags, warm=warm) if mmse else (signal, signal[:, :0], flags.cpu())
    cross = signal.mH @ w
    received = square(cross) * weight.mT
    wanted = received.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    least = min(quantiser.distortion for quantiser in covariance.setup.law.quantisers())
    if mmse and torch.finfo(weight.dtype).eps * signal.shape[-2] < _CANCELLATION * least:
        state, rest = w, cross.real.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) - wanted
    else:
        image = covariance.disturbance(w)
        state, rest = w if mmse else image, off_diagonal(received).sum(-2, keepdim=True) + inner(w, image)
    rest = rest.masked_fill(rest == 0, 1)
    return (wanted / rest).squeeze(-2), torch.cat([state, rest], -2), warm, flags


def evaluate(point: Point, setup: Setup, mmse: bool, tolerance: float, warm: Tensor | None = None) -> Evaluation:
    """``tolerance`` is the relative error at which BMMSE's solver stops."""
    _checks.fits("the SINDR of this batch", 48 * (point.h.numel() + 16 * point.power.numel()), point.h.device)
    if short_cut := _short_cut(point, setup, mmse):
        sindr, state = short_cut.evaluate(point, setup.single, tolerance, warm)
    elif point.power.numel():
        return _evaluate(point, setup, mmse, tolerance, warm)
    else:
        sindr, state = point.power.new_empty(point.power.shape), state_like(point, setup, mmse)
    return Evaluation(sindr, state, torch.from_numpy(np.zeros(sindr.shape[:-1], bool)), state)


@library.as_written
def _evaluate(point: Point, setup: Setup, mmse: bool, tolerance: float, warm: Tensor | None) -> Evaluation:
    """Illegal and saturated members are found out with the solver's first question to the host, not before it."""
    batch, ues = point.power.shape[:-1], point.power.shape[-1]
    normalised = Normalised(_flat(point))
    inputs, (_, _, power, noise) = normalised.inputs, normalised.point
    least = inputs.white.amin(-2, keepdim=True)
    legal = (power.amin(-1) >= 0) & (torch.cat([noise, least[:, 0]], -1).amin(-1) > 0)
    flags = saturated(inputs, setup).to(torch.uint8).masked_fill_(~legal, _ILLEGAL)
    flatness = 1 + (limits.FLAT_SNR * ues**3 * least) ** -2
    goal = tolerance / flatness.clamp_(max=limits.FLAT_TIGHTENING if setup.single else 1)
    *found, seen = _attempt(Covariance(inputs, setup), mmse, goal, flags, warm)
    if (seen == _ILLEGAL).any():
        point.refuse()
    if count := int((seen == _SATURATED).sum()):
        rows = chosen(flags, count)
        covariance, start = Covariance(inputs.members(rows), setup.in_double()), None if warm is None else warm[rows]
        again = _attempt(covariance, mmse, goal[rows], flags.new_zeros(count), start)
        found = [x.index_copy(0, rows, new) for x, new in zip(found, again, strict=False)]
    sindr, state, warm = (x.reshape(*batch, *x.shape[1:]).contiguous() for x in found)
    return Evaluation(sindr, state, (seen == _SATURATED).reshape(batch), warm, normalised)


def _pull(covariance: Covariance, state: Tensor, cotangent: Tensor, mmse: bool, ues: slice | None) -> Inputs:
    """The inputs' cotangents: in one row, or in a row for each of ``ues`` from its SINDR alone."""

    def rows(x: Tensor) -> Tensor:
        return x.unsqueeze(1) if ues is None else x[..., ues].mT.unsqueeze(-1)

    signal, weight, rest = covariance.signal, covariance.weight, state[:, -1:].real
    w = state[:, :-1] if mmse else signal
    cross = signal.mH @ w
    strength = square(cross)
    # The SINDR's slope by what each UE contributes to a combiner's output: its own counts for it, the rest against.
    by_wanted = cotangent.unsqueeze(-2) / rest
    by_rest = -by_wanted * (strength * weight).diagonal(dim1=-2, dim2=-1).unsqueeze(-2) / rest
    eye = torch.eye(len(cross[0]), dtype=torch.bool, device=w.device)
    slope = by_wanted.where(eye, by_rest)
    pulled = 2 * weight * slope * cross
    bar = covariance.pullback(rows(w * by_rest), rows(w))
    signal_bar = rows(w) @ rows(pulled).mH
    if not mmse:  # These weights are the signal itself.
        through_w = rows((2 * by_rest * state[:, :-1]).baddbmm_(signal, pulled))
        signal_bar += through_w if ues is None else through_w * eye[ues].unsqueeze(-2)
    basis_bar, weight_bar = bar.basis.add_(covariance.gain * signal_bar), rows(slope * strength).sum(-1)
    return Inputs(basis_bar, bar.weight + weight_bar, bar.white, bar.blocks)


@library.as_written
def _pullback(
    normalised: Normalised,
    setup: Setup,
    mmse: bool,
    found: Evaluation,
    cotangent: Tensor,
    ues: slice | None,
    *wanted: bool,
) -> Point:
    state, doubles = found.state.reshape(-1, *found.state.shape[-2:]), int(found.double.sum())
    cotangent = cotangent.reshape(len(state), -1).to(normalised.level.dtype)
    parts = in_each_precision(lambda *a: _pull(*a, mmse, ues), normalised.inputs, setup, doubles, state, cotangent)  # type: ignore[call-arg]
    return normalised.pullback(Inputs(*parts), *wanted)


def cotangent_shapes(point: Point, channel: bool, error: bool) -> list[tuple[int, ...]]:
    wanted = channel, error, True, True
    return [x.shape if want else (*point.power.shape[:-1], 0) for x, want in zip(point, wanted, strict=True)]


def pullback(
    point: Point, setup: Setup, mmse: bool, found: Evaluation, cotangent: Tensor, channel: bool, error: bool
) -> Point:
    """The point's cotangents, in its precision, from an evaluation at it. Unwanted ones are empty."""
    if short_cut := _short_cut(point, setup, mmse):
        return short_cut.pullback(point, setup.single, found.state, cotangent, channel, error)
    shapes = cotangent_shapes(point, channel, error)
    if not cotangent.numel():
        return Point(*(x.new_empty(shape) for x, shape in zip(point, shapes, strict=True)))
    bars = _pullback(found.normalised or Normalised(_flat(point)), setup, mmse, found, cotangent, None, channel, error)
    parts = zip(bars, point, shapes, strict=True)
    return Point(*(bar.to(x.dtype).reshape(s).contiguous() if bar.numel() else x.new_empty(s) for bar, x, s in parts))


def jacobian(point: Point, setup: Setup, mmse: bool, found: Evaluation, scale: Tensor) -> Tensor:
    """``[P, K, K + B]`` derivatives of ``scale * sindr`` by the powers and the noise, for one batch axis."""
    if short_cut := _short_cut(point, setup, mmse):
        return short_cut.jacobian(point, setup.single, found.state, scale)
    normalised, parts = found.normalised or Normalised(point), []
    row = normalised.inputs.basis.numel() + normalised.inputs.blocks.numel()
    step = max(1, _JACOBIAN_BUDGET.get(point.h.device.type, _JACOBIAN_BUDGET["other"]) // row)
    for first in range(0, scale.shape[-1], step):
        ues = slice(first, first + step)
        parts.append(torch.cat(_pullback(normalised, setup, mmse, found, scale, ues, False, False)[2:], -1))
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)
