"""The two problems: arguments in, a checked solution out."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._checks import Values
from ..functional.internal import CSI, RECEIVERS, require_csi, sindr
from ..kernels import eager
from ._auto import Auto
from ._bcd import BCD
from ._gradient import Gradient
from ._problem import Outcome, Problem, Writer
from ._solution import Solution, status

Method = str | Auto | BCD | Gradient
Initial = Solution | tuple[Values, Values]
_METHODS = {"auto": Auto, "bcd": BCD, "gradient": Gradient}
# Channel entries of the problems that are solved together; each start of each holds a few copies.
_CHUNK = 1 << 18


def max_min_sindr(
    csi: CSI,
    max_power: Values,
    noise_floor: Values,
    receiver: str = "bmmse",
    dither: bool = True,
    method: Method = "auto",
    *,
    initial: Initial | None = None,
    writer: Writer | None = None,
) -> Solution:
    """Maximise ``min_k SINDR_k`` over ``power <= max_power`` and ``noise_power >= noise_floor``.

    Scaling all powers and noise together changes nothing, so of equal optima the one of least power is
    returned, with an RRH at the noise floor. Batch axes broadcast, and each problem is solved on its own.

    Args:
        csi: the channel, or its estimate and error.
        max_power: ``[..., K]`` caps.
        noise_floor: ``[..., B]`` thermal noise, in the unit of the powers.
        receiver: ``"bmmse"`` or ``"bmrc"``.
        dither: if false, the noise stays at ``noise_floor`` and only the powers are optimised.
        method: ``"auto"``, the paper's ``"bcd"`` or ``"gradient"``, or one of them with options:
            :class:`Auto`, :class:`BCD`, :class:`Gradient`.
        initial: a :class:`Solution` or ``(power, noise_power)`` to start from.
        writer: a TensorBoard ``SummaryWriter`` for the iterates of the batch's first problem.

    Example:
        >>> h = td.channels.rayleigh(torch.tensor([[9.0, 1], [1, 2]]), 16, generator=torch.Generator())
        >>> solution = td.max_min_sindr(td.CSI(h), max_power=10.0, noise_floor=1.0)
        >>> solution.status, torch.allclose(*solution.sindr, rtol=1e-3)
        ('converged', True)
    """
    if max_power is None:
        raise ValueError("max_min_sindr needs max_power")
    return _solve(csi, None, max_power, noise_floor, receiver, dither, method, initial, writer)


def min_power(
    csi: CSI,
    target_sindr: Values,
    noise_floor: Values,
    max_power: Values | None = None,
    receiver: str = "bmmse",
    dither: bool = True,
    method: Method = "auto",
    *,
    initial: Initial | None = None,
    writer: Writer | None = None,
) -> Solution:
    """Minimise ``sum_k power_k`` subject to ``SINDR_k >= target_sindr_k``, ``[..., K]`` and linear.

    The other arguments are those of :func:`max_min_sindr`; ``max_power`` is optional. A target out of reach
    gives ``feasible`` false, at the point with the largest least ratio of SINDR to target that was found.

    Example:
        >>> csi = td.CSI(torch.ones(1, 1, 1, dtype=torch.complex128))  # SINDR = 2p / (pi + (pi - 2) p)
        >>> solution = td.min_power(csi, torch.tensor([[1.0], [2.0]]), noise_floor=1.0)
        >>> solution.feasible, round(solution.power[0].item(), 3)
        (tensor([ True, False]), 3.66)
    """
    if target_sindr is None:
        raise ValueError("min_power needs target_sindr")
    return _solve(csi, target_sindr, max_power, noise_floor, receiver, dither, method, initial, writer)


def _least_power(problem: Problem, outcome: Outcome) -> tuple[Tensor, Tensor]:
    """Slide down the ray of equal SINDR to the noise floor. An RRH that hears nothing needs no dither."""
    power = outcome.power * problem.served
    excess = (outcome.noise / problem.floor).where(problem.received(power) > 0, torch.inf)
    scale = excess.amin(-1, keepdim=True).nan_to_num(posinf=1.0).clamp(min=1)
    excess = (excess / scale).nan_to_num(posinf=1.0)
    # An interior-point step ends just short of its bound.
    return power / scale, problem.floor * excess.where(excess > 1 + 1e-9, 1)


def _start(initial: Initial) -> tuple[Values, Values]:
    if isinstance(initial, Solution):
        return initial.power, initial.noise_power
    if not isinstance(initial, tuple | list) or len(initial) != 2 or any(part is None for part in initial):
        raise ValueError(f"initial must be a Solution or a pair (power, noise_power); got {initial!r:.80}")
    return initial


@eager
def _solve(
    csi: CSI,
    target: Values | None,
    cap: Values | None,
    floor: Values,
    receiver: str,
    dither: bool,
    method: Method,
    initial: Initial | None,
    writer: Writer | None,
) -> Solution:
    require_csi(csi)
    if writer is not None and not hasattr(writer, "add_scalar"):
        raise ValueError(f"writer must be a SummaryWriter, such as a Lightning logger's experiment; got {writer!r:.80}")
    if not isinstance(dither, bool | np.bool_):
        raise ValueError(f"dither must be True or False; got {dither!r}")
    receiver = _checks.choice("receiver", receiver, RECEIVERS)
    solver: Any = method
    if not isinstance(method, Auto | BCD | Gradient):
        solver = _METHODS[_checks.choice("method", method, tuple(_METHODS))]()
    first = (None, None) if initial is None else _start(initial)
    rrhs, antennas, ues = csi.h.shape[-3:]
    given: dict[str, Tensor] = {}
    host = torch.empty(0, dtype=csi.h.real.dtype, device="cpu")
    for name, value, axis in (
        ("target_sindr", target, {"K": ues}), ("max_power", cap, {"K": ues}), ("noise_floor", floor, {"B": rrhs}),
        ("initial power", first[0], {"K": ues}), ("initial noise_power", first[1], {"B": rrhs}),
    ):  # fmt: skip
        if value is not None or name == "noise_floor":
            given[name] = _checks.real_tensor(name, value, host, **axis).detach()
            _checks.nonnegative(name, given[name], strict="B" in axis)
    batch = _checks.batch_shape(csi=csi.batch_shape, **{name: x.shape[:-1] for name, x in given.items()})
    problems = math.prod(batch)
    if problems == 0:
        raise ValueError(f"there is no problem to solve: the batch shape is {list(batch)}")
    _checks.fits(f"solving for N = {rrhs * antennas}, K = {ues}", 2000.0 * ues * (rrhs * antennas + ues), csi.h.device)
    given.setdefault("max_power", given["noise_floor"].new_full((ues,), torch.inf))
    step = max(1, _CHUNK // (max(rrhs * antennas, 64) * ues * (1 if csi.error_cov is None else antennas)))
    parts: list[tuple[Any, ...]] = []
    with torch.inference_mode(False), torch.no_grad():
        for members in torch.arange(problems, device="cpu").split(step):
            at = _unravel(members, batch)
            part = {name: x.expand(*batch or (1,), -1)[at] for name, x in given.items()}
            start = (part["initial power"], part["initial noise_power"]) if initial is not None else None
            problem = Problem(
                csi._expand(batch or (1,))[at], part.get("target_sindr"), part["max_power"], part["noise_floor"],
                receiver, bool(dither), start, None if parts else writer,
            )  # fmt: skip
            parts.append(_conclude(problem, solver._solve(problem), part))
    power, noise, values, feasible, evaluations = (torch.cat([p[i] for p in parts]).to(csi.h.device) for i in range(5))
    words = np.array([word for p in parts for word in p[5]], dtype=object).reshape(batch).tolist()
    power, noise, values = (x.reshape(*batch, -1) for x in (power, noise, values))
    return Solution(power, noise, values, feasible.reshape(batch), words, evaluations.reshape(batch))


def _unravel(members: Tensor, batch: tuple[int, ...]) -> tuple[Tensor, ...]:
    return tuple(members // math.prod(batch[axis + 1 :]) % size for axis, size in enumerate(batch or (1,)))


def _conclude(problem: Problem, outcome: Outcome, given: dict[str, Tensor]) -> tuple[Any, ...]:
    """Judge the point in the user's precision, by the public SINDR, whatever the method believes."""
    power, noise = _least_power(problem, outcome)
    cap, floor = given["max_power"], given["noise_floor"]
    power, noise = power.to(cap).minimum(cap), noise.to(floor).maximum(floor)
    values = sindr(problem.csi, power, noise, problem.receiver).cpu()
    reached = (
        problem.ratio(problem.everyone, values).amin(-1) if problem.is_min_power else torch.ones_like(values[:, 0])
    )
    feasible = (reached >= 1) & ~(problem.blocked | problem.muted).any(-1)
    causes = (x.tolist() for x in (outcome.stop, reached, problem.blocked, problem.muted))
    return (
        power,
        noise,
        values,
        feasible,
        problem.evaluations + 1,
        [status(*cause) for cause in zip(*causes, strict=True)],
    )
