#!/usr/bin/env bash
# Make .venv if it is missing or out of date, with the pinned versions: scripts/setup.sh [EXTRAS]
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
extras=${1:-}
stamp=".venv/.installed-${extras:-base}"
wanted=$({ pwd -P; cat pyproject.toml constraints.txt; } | cksum)
if [ -x .venv/bin/python ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
    exit 0
fi
python=${PYTHON:-python3}
if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "torchdmimo needs Python 3.11 or newer; set PYTHON to one" >&2
        exit 1
    fi
    "$python" -m venv .venv
fi
echo "Installing into .venv; this takes a few minutes, once." >&2
if ! .venv/bin/python -m pip install --constraint constraints.txt --editable ".${extras:+[$extras]}" >.venv/install.log 2>&1; then
    tail -n 20 .venv/install.log >&2
    exit 1
fi
echo "$wanted" >"$stamp"
