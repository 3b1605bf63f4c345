#!/usr/bin/env bash
# The tests, from .venv. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
scripts/setup.sh dev,sionna
# Two processes of one thread each beat one process of two threads on such small problems.
OMP_NUM_THREADS=1 exec .venv/bin/python -m pytest --numprocesses=2 --dist=worksteal "$@"
