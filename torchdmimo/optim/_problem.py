"""A batch of power-control problems with one batch axis, and their SINDR as the solvers need it."""

from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..functional.internal import CSI, Evaluator
from ..kernels import square, widest

# With no cap, powers stop where the weakest link is 40 dB into saturation, or the strongest one has an SNR of 120 dB.
# Any power stops at the second.
_WEAKEST_SNR, _STRONGEST_SNR = 1e4, 1e12


class Writer(Protocol):
    """What the solvers use of TensorBoard's ``SummaryWriter``."""

    def add_scalar(self, tag: str, scalar_value: Any, global_step: int) -> None: ...


def on_host(x: Tensor) -> Tensor:
    return x.cpu().double()


def pick(mask: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Rows of ``a`` where ``mask [P]`` holds, and otherwise of ``b``."""
    return a.where(mask.view(-1, *[1] * (a.ndim - 1)), b)


def scalars(power: Tensor, noise: Tensor, floor: Tensor, sindr: Tensor) -> dict[str, Tensor]:
    """The TensorBoard tags of one operating point."""
    tags = {"summary/min_sindr": sindr.min(), "summary/sum_power_dbm": 10 * power.sum().log10()}
    tags |= {f"power_dbm/ue{k}": x for k, x in enumerate(10 * power.log10())}
    tags |= {f"dither_db/rrh{b}": x for b, x in enumerate(10 * (noise / floor).log10())}
    return tags | {f"sindr/ue{k}": x for k, x in enumerate(sindr)}


@dataclass
class Outcome:
    """What a method found: ``power [P, K]``, ``noise [P, B]``, and why it stopped, as a ``Stop`` each."""

    power: Tensor
    noise: Tensor
    stop: Tensor


class Problem:
    """``min_power`` if ``target`` is given, and otherwise ``max_min_sindr``.

    Only ``csi`` is on the user's device. A search works on a few numbers for each problem and branches on them at every
    step, so it stays on the host, in float64.

    Attributes:
        served: ``[P, K]`` UEs that take part. The rest are blocked, capped at zero or ask for nothing; they
            send nothing, whatever power a method gives them.
        snr: ``[P, B, K]`` per-antenna SNR at unit power and no dither; zero for UEs not served.
        drive: the same times each RRH's distortion over that of one bit. Near 1, distortion overtakes the noise.
        cap: ``[P, K]`` finite and positive upper bounds on the powers.
        evaluations: ``[P]`` SINDR evaluations so far.
    """

    def __init__(
        self,
        csi: CSI,
        target: Tensor | None,
        cap: Tensor,
        floor: Tensor,
        receiver: str,
        dither: bool,
        initial: tuple[Tensor, Tensor] | None = None,
        writer: Writer | None = None,
    ) -> None:
        self.csi, self.receiver, self.dither, self.writer = csi, receiver, dither, writer
        self.single = csi.h.dtype == torch.complex64
        self.is_min_power = target is not None
        self.floor, cap = on_host(floor), on_host(cap)
        target = torch.ones_like(cap) if target is None else on_host(target)
        wide = csi.to(widest(csi.h))
        links = square(wide.h).mean(-2), wide._white_error(), wide.gain, wide.h.real.new_ones(1) * wide._coarseness()
        heard, error, self.gain, self.coarseness = on_host(torch.stack(torch.broadcast_tensors(*links)))
        self.blocked, self.muted = (heard == 0).all(-2) & (target > 0), (cap == 0) & (target > 0)
        self.served = ~self.blocked & ~self.muted & (target > 0)
        self.target = target.where(self.served, 1)
        self.snr = (heard + error) / self.floor.unsqueeze(-1) * self.served.unsqueeze(-2)
        self.strongest = self.snr.amax(-2).where(self.served, 1)
        self.drive = self.snr * self.coarseness
        weakest = self.drive.where(self.snr > 0, torch.inf).amin((-2, -1)).unsqueeze(-1)
        limit = _STRONGEST_SNR / self.strongest
        self.capped = cap.isfinite()
        self.cap = torch.minimum(cap.where(self.capped, _WEAKEST_SNR / weakest), limit).where(self.served, 1)
        self.initial = None
        if initial is not None:
            noise = torch.maximum(on_host(initial[1]), self.floor) if dither else self.floor
            self.initial = (
                on_host(initial[0]).clamp(1e-12 * self.cap.minimum(1 / self.strongest), self.cap),
                noise,
            )
        self.everyone = torch.arange(len(cap), device=cap.device)
        self.evaluations = torch.zeros_like(self.everyone)
        self._evaluator = Evaluator(csi, receiver)
        self._step = 0

    def received(self, power: Tensor) -> Tensor:
        """``[..., P, B]`` per-antenna SNR of all UEs together, without dither."""
        return (self.snr * power.unsqueeze(-2)).sum(-1)

    def saturation(self, power: Tensor) -> Tensor:
        """``[..., P, B]`` the drive of all UEs together."""
        return (self.drive * power.unsqueeze(-2)).sum(-1)

    def ratio(self, index: Tensor, sindr: Tensor) -> Tensor:
        """SINDR over target, and infinite for UEs that are not served."""
        return (sindr / self.target[index]).where(self.served[index], torch.inf)

    def cost(self, index: Tensor, power: Tensor, least_ratio: Tensor) -> Tensor:
        """The objective's logarithm, to be minimised. Missed targets rank behind met ones, the nearest first."""
        shortfall = -least_ratio.clamp(1e-300, 1e300).log()
        if not self.is_min_power:
            return shortfall
        return (power * self.served[index]).sum(-1).clamp(min=1e-300).log().where(shortfall <= 0, 1e4 + shortfall)

    def evaluate(
        self, index: Tensor, power: Tensor, noise: Tensor, warm: Tensor | None = None, jacobian: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """See :class:`Evaluator`."""
        self.evaluations.index_add_(0, index, torch.ones_like(index))
        return self._evaluator(index, power * self.served[index], noise, warm, jacobian)

    def log(self, index: Tensor, power: Tensor, noise: Tensor, sindr: Tensor, rank: Tensor | None = None) -> None:
        """Write the first problem's iterate, or of several the one of least ``rank``."""
        if self.writer is None or not (index == 0).any():
            return
        row = (index != 0).double().argmin() if rank is None else rank.where(index == 0, torch.inf).argmin()
        for tag, value in scalars(power[row] * self.served[0], noise[row], self.floor[0], sindr[row]).items():
            self.writer.add_scalar(tag, value.item(), self._step)
        self._step += 1
