"""The objectives that turn on the least ratio of SINDR to target. The paper's methods serve these alone."""

import torch
from torch import Tensor

from ... import nn
from .base import Measured, Objective


class Balance(Objective):
    """``enough`` is the least ratio beyond which nothing more is wanted."""

    enough: float

    def rows(self, index: Tensor, power: Tensor, noise: Tensor, warm: Tensor | None) -> tuple[Measured, Tensor]:
        """Each UE's logarithm of its ratio, and the SINDR."""
        sindr, warm, jacobian = self.problem.evaluate(index, power, noise, warm, jacobian=True)
        return Measured.of_rows(self.problem.ratio(index, sindr).clamp(min=1e-30).log(), jacobian, warm), sindr

    def extra_starts(self) -> int:
        return self.problem.ruggedness * super().extra_starts()

    def rank(self, index: Tensor, power: Tensor, least_ratio: Tensor) -> Tensor:
        """A logarithm that is lower for a better point."""
        return -least_ratio.clamp(1e-300, 1e300).log()

    def is_missed(self, least_ratio: Tensor) -> Tensor:
        return torch.zeros_like(least_ratio, dtype=torch.bool)

    def level(self, index: Tensor, common: Tensor) -> Tensor:
        """The SINDR that the Lagrangian holds each UE to, given the ``common`` one that its multipliers imply."""
        raise NotImplementedError

    def landmarks(self, earlier: Tensor, ratio: Tensor, best: Tensor) -> Tensor:
        """``[R, count, K]`` ratios such that a descent which falls below any one, for every UE, has passed its peak."""
        raise NotImplementedError

    def loss(self, like: Tensor, form: str) -> nn.MaxMinLoss | nn.MinPowerLoss:
        """The Lagrangian, for powers ``like``."""
        raise NotImplementedError
