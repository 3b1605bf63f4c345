""".pt files."""

import pickle
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ._variable import RefusedError, Variable


def tensors(path: Path) -> dict[str, Variable]:
    def read(x: torch.Tensor) -> Any:
        return (
            x.float() if x.dtype == torch.bfloat16 else x.to(torch.complex64) if x.dtype == torch.complex32 else x
        ).numpy(force=True)

    def walk(name: str, value: Any, depth: int) -> Iterator[tuple[str, Variable]]:
        if isinstance(value, torch.Tensor) and value.layout == torch.strided and value.dtype != torch.bool:
            yield (
                name or "tensor",
                Variable(tuple(value.shape), "complex" if value.is_complex() else "real", partial(read, value)),
            )
        elif isinstance(value, dict | list | tuple) and depth < 3 and len(value) <= 1000:
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from walk(f"{name}.{key}" if name else str(key), item, depth + 1)
        else:
            yield name or "value", Variable((), f"a {type(value).__name__}")

    with path.open("rb") as stream:
        try:
            return dict(walk("", torch.load(stream, map_location="cpu", weights_only=True), 0))
        except pickle.UnpicklingError:
            raise RefusedError(f"{path} holds Python objects other than tensors, which are never unpickled") from None
