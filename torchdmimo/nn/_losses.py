"""Lagrangians that hold their multipliers.

The multipliers' gradient is reversed and they are projected at each call, so one ordinary, minimising
optimiser performs both the primal descent and the projected dual ascent. Batch axes are summed.
"""

import torch
from torch import Tensor, nn

from .. import _checks
from .._checks import Values
from ._parameters import Physical, Shape, filled, projected

FORMS = ("augmented", "plain")


def safe_log(sindr: Tensor) -> Tensor:
    return sindr.clamp(min=1e-30).log()


class _Lagrangian(Physical):
    def __init__(self, shape: Shape, form: str, penalty: float, like: Tensor) -> None:
        super().__init__()
        if not 0 < penalty < torch.inf:
            raise ValueError(f"penalty must be positive; got {penalty}")
        self.form, self.penalty = _checks.choice("form", form, FORMS), penalty
        first = filled("multipliers", like.new_ones(()), shape)
        self.multipliers = nn.Parameter(first / first.shape[-1])

    def _ascending(self, sindr: Values) -> tuple[Tensor, Tensor]:
        """The multipliers with their gradient reversed, and the SINDR as a checked tensor."""
        sindr = _checks.real_tensor("sindr", sindr)
        if sindr.shape[-1:] != self.multipliers.shape[-1:]:
            raise ValueError(
                f"sindr has shape {list(sindr.shape)}, but the loss was made for {list(self.multipliers.shape)}"
            )
        _checks.nonnegative("sindr", sindr)
        value = projected(self.multipliers, torch.zeros_like(self.multipliers), None)
        value = value.to(sindr.device)
        return 2 * value.detach() - value, sindr

    def _augmented(self, multipliers: Tensor, violation: Tensor) -> Tensor:
        """The Powell-Hestenes-Rockafellar term for ``violation <= 0``."""
        return ((multipliers + self.penalty * violation).relu().square() - multipliers.square()).sum(-1) / (
            2 * self.penalty
        )


def _surplus(sindr: Tensor, target: Tensor, output_power: Values) -> Tensor:
    """The paper's xi and chi, ``(target + 1) a - target b``, where ``a / b = sindr / (1 + sindr)``."""
    return _checks.real_tensor("output_power", output_power, sindr) * (sindr - target) / (1 + sindr)


class MinPowerLoss(_Lagrangian):
    """Least sum power subject to ``sindr >= target_sindr``; call it as ``loss(power, sindr)``.

    ``form="augmented"`` is ``log sum(p)`` plus multiplier and quadratic terms in ``log(target / sindr)``, with
    weight ``penalty``. It is free of units and settles where the plain one oscillates; with a weak
    penalty it slides down to a peak that cannot meet the target. ``form="plain"`` is the
    paper's ``sum(p - mu xi)``, with ``xi = output_power (sindr - target) / (1 + sindr)``. The paper's
    ``output_power`` is 1 for BMMSE and ``w^H C_r w`` for BMRC; it only rescales the multipliers.

    Args:
        shape: K, or ``(*batch, K)``.

    Example:
        >>> loss = td.nn.MinPowerLoss(2, target_sindr=10.0)
        >>> loss(torch.tensor([0.5, 0.5]), torch.tensor([10.0, 10.0])).item()
        0.0
    """

    target_sindr: Tensor

    def __init__(self, shape: Shape, target_sindr: Values, form: str = "augmented", penalty: float = 50.0) -> None:
        target = filled("target_sindr", target_sindr, shape)
        super().__init__(shape, form, penalty, target)
        self.register_buffer("target_sindr", target)

    def forward(self, power: Tensor, sindr: Tensor, output_power: Values = 1.0) -> Tensor:
        multipliers, sindr = self._ascending(sindr)
        power, target = _checks.real_tensor("power", power).to(sindr.device), self.target_sindr.to(sindr.device)
        if self.form == "plain":
            return (power - multipliers * _surplus(sindr, target, output_power)).sum()
        return (power.sum(-1).log() + self._augmented(multipliers, -safe_log(sindr / target))).sum()


class MaxMinLoss(_Lagrangian):
    """Largest least SINDR; call it as ``loss(sindr)``. The arguments are as for :class:`MinPowerLoss`.

    The common level gamma is no parameter. The augmented form minimises over it in closed form. The plain
    form is the paper's ``-gamma - sum(eta chi)``, with gamma set by complementary slackness.

    Example:
        >>> td.nn.MaxMinLoss(2)(torch.tensor([20.0, 20.0])).neg().exp().round().item()
        20.0
    """

    def __init__(self, shape: Shape, form: str = "augmented", penalty: float = 5.0) -> None:
        super().__init__(shape, form, penalty, _checks.real_tensor("multipliers", 1.0))

    def forward(self, sindr: Tensor, output_power: Values = 1.0) -> Tensor:
        multipliers, sindr = self._ascending(sindr)
        if self.form == "plain":
            output_power = _checks.real_tensor("output_power", output_power, sindr)
            weight = ((multipliers + 1e-12) * output_power / (1 + sindr)).detach()
            gamma = (weight * sindr.detach()).sum(-1, keepdim=True) / weight.sum(-1, keepdim=True)
            return -gamma.sum() - (multipliers * _surplus(sindr, gamma, output_power)).sum()
        # The best log gamma makes the updated multipliers sum to one: a projection onto the simplex.
        shifted = (multipliers - self.penalty * safe_log(sindr)).detach().sort(-1, descending=True).values
        ranks = torch.arange(1, sindr.shape[-1] + 1, device=sindr.device)
        level = -((shifted.cumsum(-1) - 1) / ranks).amax(-1, keepdim=True) / self.penalty
        return (self._augmented(multipliers, level - safe_log(sindr)) - level.squeeze(-1)).sum()
