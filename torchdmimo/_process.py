"""The process that imported the package. Any other one that has it loaded is a forked child."""

import os

_IMPORTER = os.getpid()


def is_forked() -> bool:
    return os.getpid() != _IMPORTER
