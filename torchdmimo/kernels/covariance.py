"""``C_r`` without the matrix, over any backend, on plain tensors with one batch axis.

``C_r = signal diag(weight) signal^H + Z``. The disturbance ``Z`` is noise, estimation error and distortion. Only the
distortion's part off the diagonal takes a pass, so float32 never meets the signal, which can dwarf the rest.
A correlated error changes the M x M diagonal blocks alone, which are corrected after the pass.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import backends
from .inputs import Inputs, inner, off_diagonal
from .laws.law import Law
from .limits import SATURATED


@dataclass(frozen=True)
class Setup:
    """What a call is made with, besides tensors. ``single`` lets the passes run in float32."""

    law: Law
    engine: str
    single: bool

    def in_double(self) -> "Setup":
        return Setup(self.law, self.engine, False)


def saturated(inputs: Inputs, setup: Setup) -> Tensor:
    """``[P]`` the members that float32 passes would not serve, though the setup allows them."""
    matters = setup.single and setup.law.correlated and inputs.white.dtype == torch.float64
    return inputs.white.amin((-2, -1)) < (1 / SATURATED if matters else 0)


def chosen(mask: Tensor, count: int) -> Tensor:
    """The rows where ``mask`` holds. Knowing their ``count`` spares the host a wait."""
    return mask.to(torch.uint8).argsort(descending=True, stable=True)[:count]


def in_each_precision(
    function: Callable[..., tuple[Tensor, ...]], inputs: Inputs, setup: Setup, doubles: int, *operands: Tensor
) -> tuple[Tensor, ...]:
    """``function(covariance, *operands)``, where only the ``doubles`` saturated members take the slower passes."""
    if doubles in (0, len(inputs.basis)):
        return function(Covariance(inputs, setup.in_double() if doubles else setup), *operands)
    order = chosen(saturated(inputs, setup), len(inputs.basis))
    parts = [
        function(Covariance(inputs.members(rows), own), *(x[rows] for x in operands))
        for rows, own in ((order[:doubles], setup.in_double()), (order[doubles:], setup))
    ]
    back = order.argsort()
    return tuple(torch.cat(pair)[back] for pair in zip(*parts, strict=True))


class Covariance:
    """A batch of covariances.

    Attributes:
        signal: ``[P, N, K]`` the basis times the Bussgang gain.
        diagonal: ``[P, N, 1]`` that of ``Z``.
    """

    def __init__(self, inputs: Inputs, setup: Setup) -> None:
        self.inputs, self.setup, law, basis = inputs, setup, setup.law, inputs.basis
        self.gain = law.spread("gain", basis, inputs.antennas)
        self.signal, self.weight = self.gain * basis, inputs.weight.unsqueeze(-1)
        self.diagonal = self.gain**2 * inputs.white + law.spread("distortion", basis, inputs.antennas)
        self.passes: Any = None
        if law.correlated:
            self.passes = backends.load(setup.engine, basis.device).Passes(inputs, law, setup.single)
        self._correction: Tensor | None = None

    def _within_rrhs(self, function: Callable[[Tensor, Any], Tensor]) -> tuple[Tensor, Tensor]:
        """An entrywise map of the diagonal blocks: as they are, and as a pass takes them."""
        inputs, pairs = self.inputs, self.setup.law.own_pairs(self.signal)
        local = inputs.by_rrh(inputs.basis * self.weight.mT) @ inputs.by_rrh(inputs.basis).mH
        return function(local + inputs.blocks, pairs), function(local, pairs)

    def correction(self) -> Tensor:
        """``[P, B, M, M]`` what a correlated error adds to ``Z``, off the diagonal."""
        if self._correction is None:
            self._correction = self.inputs.by_rrh(self.gain**2) * self.inputs.blocks
            if self.setup.law.correlated:
                self._correction += torch.sub(*self._within_rrhs(self.setup.law.residual))
        return self._correction

    def disturbance(self, w: Tensor) -> Tensor:
        """``Z w``."""
        out = self.diagonal * w if self.passes is None else self.passes.apply(w).addcmul_(self.diagonal, w)
        if self.inputs.has_blocks:
            out += (self.correction() @ self.inputs.by_rrh(w)).flatten(-3, -2)
        return out

    def apply(self, w: Tensor) -> Tensor:
        """``C_r w``."""
        return self.disturbance(w).baddbmm_(self.signal, self.weight * (self.signal.mH @ w))

    def pullback(self, left: Tensor, right: Tensor) -> Inputs:
        """The inputs' cotangents ``[P, R, ...]`` of ``Re tr(left^H Z right)``, for R pairs of ``[P, R, N, C]``.

        Each ``left right^H`` must be Hermitian. If R is above 1, C is 1.
        """
        inputs, basis = self.inputs, self.inputs.basis.unsqueeze(1)
        if self.passes is None:
            image = basis.new_zeros(*left.shape[:-1], basis.shape[-1])
        else:  # Any unit must suit float32.
            tiny = torch.finfo(inputs.weight.dtype).tiny
            units = [torch.linalg.vector_norm(x, dim=(-2, -1), keepdim=True).clamp_(min=tiny) for x in (left, right)]
            image = self.passes.pullback(left / units[0], right / units[1]) * (units[0] * units[1])
        blocks_bar = inputs.blocks.unsqueeze(1).expand(-1, left.shape[1], -1, -1, -1)
        if inputs.has_blocks:
            product = off_diagonal(inputs.by_rrh(left) @ inputs.by_rrh(right).mH)
            blocks_bar = inputs.by_rrh(self.gain**2) * product
            if self.passes is not None:
                true, passed = (x.unsqueeze(1) for x in self._within_rrhs(self.setup.law.slope))
                parts = torch.view_as_real(product)
                blocks_bar += torch.view_as_complex(parts * true)
                image += (torch.view_as_complex(parts * (true - passed)) @ inputs.by_rrh(basis)).flatten(-3, -2)
        white_bar = self.gain**2 * (left.conj() * right).real.sum(-1, keepdim=True)
        return Inputs(image * (2 * self.weight.mT.unsqueeze(1)), inner(basis, image).squeeze(-2), white_bar, blocks_bar)
