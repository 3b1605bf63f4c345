"""Powers and dither as parameters. They are stored as logarithms, so a step size is free of units."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .. import _checks
from .._checks import Values

Shape = int | Sequence[int]


def filled(name: str, value: Values, shape: Shape, *, strict: bool = True) -> Tensor:
    """A checked copy of ``value``, broadcast to ``shape``."""
    sizes = [_checks.count("shape", n) for n in (shape if isinstance(shape, Sequence) else [shape])]
    x = _checks.real_tensor(name, value, value if isinstance(value, Tensor) else torch.empty(0)).detach()
    _checks.nonnegative(name, x, strict=strict)
    try:
        return x.expand(sizes).clone()
    except RuntimeError:
        raise ValueError(f"{name} has shape {list(x.shape)}, which does not broadcast to {sizes}") from None


def projected(parameter: Tensor, low: Tensor | None, high: Tensor | None) -> Tensor:
    """The parameter within its bounds, with the identity as gradient.

    Whatever an optimiser's last step pushed outside is put back here, as ``nn.Embedding`` does for
    ``max_norm``. That makes any optimiser a projected one.
    """
    inside = parameter.detach().clamp(low, high)
    if isinstance(parameter, nn.Parameter) and not torch._C._are_functorch_transforms_active():
        with torch.no_grad():
            parameter.copy_(inside)
    return inside + (parameter - parameter.detach())


class TransmitPower(nn.Module):
    """UE powers; calling the module gives them, linear and never above ``max_power``.

    Args:
        shape: K, or ``(*batch, K)``.

    Example:
        >>> td.nn.TransmitPower(2, initial=[1.0, 8.0], max_power=4.0)().detach()
        tensor([1., 4.])
    """

    max_power: Tensor

    def __init__(self, shape: Shape, initial: Values, max_power: Values | None = None) -> None:
        super().__init__()
        self.log_power = nn.Parameter(filled("initial", initial, shape).log())
        cap = torch.full_like(self.log_power, torch.inf) if max_power is None else filled("max_power", max_power, shape)
        self.register_buffer("max_power", cap.to(self.log_power).detach())

    def forward(self) -> Tensor:
        power = projected(self.log_power, None, self.max_power.log()).exp()
        return power.detach().minimum(self.max_power) + (power - power.detach())  # exp(log(cap)) can round up


class Dither(nn.Module):
    """RRH dither; calling the module gives ``noise_power``, the floor plus the dither.

    Args:
        shape: B, or ``(*batch, B)``.
        initial: the first ``noise_power``; the floor if absent.

    Example:
        >>> td.nn.Dither(2, noise_floor=0.5)().detach()
        tensor([0.5000, 0.5000])
    """

    noise_floor: Tensor

    def __init__(self, shape: Shape, noise_floor: Values, initial: Values | None = None) -> None:
        super().__init__()
        floor = filled("noise_floor", noise_floor, shape)
        first = floor if initial is None else filled("initial", initial, shape)
        self.log_excess = nn.Parameter((first / floor.to(first.device)).log())
        self.register_buffer("noise_floor", floor.to(self.log_excess))

    def forward(self) -> Tensor:
        return self.noise_floor * projected(self.log_excess, torch.zeros_like(self.noise_floor), None).exp()
