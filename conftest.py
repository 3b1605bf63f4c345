import pathlib

import pytest
import torch
from hypothesis import settings

import torchdmimo as td

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    """Docstring examples run seeded, in an empty folder, with the usual imports."""
    torch.manual_seed(0)
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        doctest_namespace.update(td=td, torch=torch, pathlib=pathlib)
