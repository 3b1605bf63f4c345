"""One device of an accelerator that torch knows and Lightning does not, such as Intel's."""

from typing import Any

import torch
from lightning.pytorch.accelerators import Accelerator, AcceleratorRegistry
from lightning.pytorch.strategies import SingleDeviceStrategy


class _Other(Accelerator):
    def setup_device(self, device: torch.device) -> None:
        """Its first device is already the current one."""

    def teardown(self) -> None:
        """Nothing was set up."""

    @staticmethod
    def parse_devices(devices: Any) -> Any:
        return devices

    @staticmethod
    def get_parallel_devices(devices: Any) -> list[Any]:
        return [torch.accelerator.current_accelerator()]

    @staticmethod
    def auto_device_count() -> int:
        return 1

    @staticmethod
    def is_available() -> bool:
        return True

    @staticmethod
    def name() -> str:
        return "other"


def trainer_options(kind: str) -> dict[str, Any]:
    if kind in AcceleratorRegistry:
        return {"accelerator": kind}
    return {"accelerator": _Other(), "strategy": SingleDeviceStrategy(torch.device(kind, 0))}
