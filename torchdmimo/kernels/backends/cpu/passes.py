"""The backend's passes: tensors to planar arrays and back."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...inputs import Inputs
from ...laws.blocks import arrange
from ...laws.law import Law
from . import launch, panels, planar
from .jit import entry


@entry
def _one_pass(
    first: int,
    last: int,
    team: Any,
    antennas: int,
    basis: Any,
    weight: Any,
    left: Any,
    right: Any,
    rows: int,
    single: bool,
    out: Any,
) -> None:
    """:func:`planar.run` on a batch."""
    ones = np.ones(right.shape[1])
    for p in range(first, last):
        planar.run(team, single, antennas, (basis[p], weight[p], left[p], ones, right[p]), 0, len(ones), rows, out[p])


class Passes:
    def __init__(self, inputs: Inputs, law: Law, single: bool) -> None:
        self.law, self.single, self.antennas = law, single, inputs.basis.shape[-2]
        self.places = arrange(law, inputs.antennas, panels.BLOCK) if law.mixed else None
        self.size = self.antennas if self.places is None else self.places.size
        self.basis, self.weight = self._planar(inputs.basis), launch.array(inputs.weight, 1)

    def _planar(self, x: Tensor) -> Any:
        """``[P, ..., N, C]`` complex to ``[P, columns, 2, stride]``."""
        values = x.numpy(force=True).swapaxes(-2, -1)
        out = np.zeros((*values.shape[:-1], 2, planar.stride(self.size)))
        source, target = (slice(self.size),) * 2 if self.places is None else (self.places.source, self.places.target)
        out[..., 0, target], out[..., 1, target] = values.real[..., source], values.imag[..., source]
        return out.reshape(len(out), -1, *out.shape[-2:])

    def _run(self, left: Any, right: Any, shape: tuple[int, ...], pullback: bool) -> Tensor:
        """``shape`` is that of the result's columns."""
        problems, rank = self.weight.shape
        out = np.empty((problems, math.prod(shape), *right.shape[-2:]))
        work = launch.task(self.law.kind, self.law.resolutions, pullback, False, 1.0)
        arguments = (self.size, self.basis, self.weight, left, right, shape[0] if pullback else 0, self.single, out)
        groups = None if self.places is None else self.places.resolution
        launch.dispatch(_one_pass, work, (problems, self.size, rank), *arguments, groups=groups)
        result = np.zeros((*out.shape[:2], self.antennas), np.complex128)
        source, target = (slice(self.size),) * 2 if self.places is None else (self.places.source, self.places.target)
        result.real[..., source], result.imag[..., source] = out[..., 0, target], out[..., 1, target]
        return torch.from_numpy(result).unflatten(1, shape).mT

    def apply(self, w: Tensor) -> Tensor:
        right = self._planar(w)
        return self._run(right, right, (w.shape[-1],), pullback=False)

    def pullback(self, left: Tensor, right: Tensor) -> Tensor:
        return self._run(self._planar(left), self._planar(right), (left.shape[1], self.weight.shape[1]), pullback=True)
