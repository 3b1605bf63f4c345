import gc
import os
import pathlib

import pytest
import strict_device  # noqa: F401  It must come before the first backward pass.
import torch
from hypothesis import settings

import torchdmimo as td

os.environ.setdefault("TRITON_INTERPRET", "0" if torch.cuda.is_available() else "1")
# With torch's compiler, Lightning and Sionna loaded, Python's default collections take a tenth of the suite's time.
gc.set_threshold(200_000, 50, 100)
settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    """Docstring examples run seeded, in an empty folder, with the usual imports."""
    torch.manual_seed(0)
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        doctest_namespace.update(td=td, torch=torch, pathlib=pathlib)
