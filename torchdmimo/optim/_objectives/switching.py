"""What objectives share whose optimum may leave a UE silent. Each set of silent UEs has peaks of its own."""

import torch
from torch import Tensor

from .. import _starts
from .base import Objective

# Below this array SNR a UE counts as silent.
_SILENT = 1e-2
# The most UEs for which each is tried alone, and the most switches that are followed up from one point.
_ALONE, _FOLLOWED = 12, 8
# The logarithm of a power that any bound will raise.
_OFF = -1e3


class Switching(Objective):
    def score(self, index: Tensor, power: Tensor, noise: Tensor) -> Tensor:
        """``[R]`` the objective without derivatives, higher for better; minus infinity where it is not allowed."""
        raise NotImplementedError

    def starts(self, extra: int) -> Tensor:
        problem, ues = self.problem, self.problem.cap.shape[-1]
        points = [
            _starts.at_each_tier(problem, extra),
            _starts.logarithms(problem.cap, torch.ones_like(problem.floor))[None],
        ]
        if 1 < ues <= _ALONE:
            alone = problem.cap * torch.eye(ues, dtype=problem.cap.dtype, device="cpu").unsqueeze(1)
            points.append(_starts.logarithms(alone, _starts.matched_dither(problem, alone)).clamp(min=_OFF))
        return torch.cat(points)

    def _is_silent(self, index: Tensor, power: Tensor, noise: Tensor) -> Tensor:
        snr = self.problem.snr[index] * (self.problem.floor[index] / noise).unsqueeze(-1)
        heard = power * snr.sum(-2) * self.problem.csi.h.shape[-2]
        return heard < _SILENT * heard.amax(-1, keepdim=True).clamp(max=1)

    def neighbours(self, index: Tensor, x: Tensor) -> Tensor | None:
        """Each UE switched off, or on as loud as the others; of many, those that look best."""
        problem, ues = self.problem, self.problem.cap.shape[-1]
        power, noise = x[:, :ues].exp(), problem.floor[index] * x[:, ues:].exp()
        silent, unit = self._is_silent(index, power, noise), problem.unit[index]
        loud = ((power / unit).amax(-1, keepdim=True) * unit).minimum(problem.cap[index]).log()
        switch = torch.eye(ues, x.shape[-1], dtype=torch.bool, device="cpu").unsqueeze(1)
        points = torch.cat([loud.where(silent, _OFF), x[:, ues:]], -1).where(switch, x)
        if ues > _FOLLOWED:
            scores = self.score(index.repeat(ues), points[..., :ues].exp().flatten(0, 1), noise.repeat(ues, 1))
            points = points.take_along_dim(scores.view(ues, -1, 1).topk(_FOLLOWED, 0).indices, 0)
        return points if ues > 1 else None

    def silence(self, power: Tensor, noise: Tensor) -> Tensor:
        """A search in logarithms only nears zero, so it is tried outright."""
        everyone = self.problem.everyone
        quiet = power * ~self._is_silent(everyone, power, noise)
        if quiet.equal(power):
            return power
        before, after = self.score(everyone.repeat(2), torch.cat([power, quiet]), noise.repeat(2, 1)).view(2, -1)
        return quiet.where((after >= before - self.problem.tolerance * before.abs()).unsqueeze(-1), power)
