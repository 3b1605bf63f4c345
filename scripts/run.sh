#!/usr/bin/env bash
# The torchdmimo command, from .venv: scripts/run.sh solve configs/max_min.yaml --out runs/first
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
"$root/scripts/setup.sh"
exec "$root/.venv/bin/python" -m torchdmimo "$@"
