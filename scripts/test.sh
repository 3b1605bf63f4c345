#!/usr/bin/env bash
# The tests, from .venv. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
scripts/setup.sh dev,sionna
exec .venv/bin/python -m pytest "$@"
