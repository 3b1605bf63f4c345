"""Switch off TF32 and bfloat16 products for a while. The setting is global to torch, so threads share one switch."""

import threading
from typing import Any

import torch

_BACKENDS = ("cuda", "mkldnn")
_get: Any = torch._C._get_fp32_precision_getter
_set: Any = torch._C._set_fp32_precision_setter


def _older_setting() -> str:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # torch refuses to say once its newer interface has been used.
        return "highest"


class _Full:
    def __init__(self) -> None:
        self.lock, self.depth, self.older, self.saved = threading.Lock(), 0, "highest", list[str]()

    def is_needed(self) -> bool:
        return self.depth > 0 or any(_get(backend, "matmul") not in ("none", "ieee") for backend in _BACKENDS)

    def __enter__(self) -> None:
        with self.lock:
            self.depth += 1
            if self.depth == 1:
                self.older, self.saved = _older_setting(), [_get(backend, "matmul") for backend in _BACKENDS]
                torch.set_float32_matmul_precision("highest")

    def __exit__(self, *_: Any) -> None:
        with self.lock:
            self.depth -= 1
            if self.depth == 0:
                torch.set_float32_matmul_precision(self.older)
                for backend, value in zip(_BACKENDS, self.saved, strict=True):
                    _set(backend, "matmul", "none")  # If the value was inherited, it stays so.
                    if _get(backend, "matmul") != value:
                        _set(backend, "matmul", value)


FULL = _Full()
