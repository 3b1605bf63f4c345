"""The public interface as data. ``python tests/interface.py`` records it, which is for additions only."""

import inspect
import json
from pathlib import Path

import torchdmimo as td
from torchdmimo.experiments.configs.loading import flatten
from torchdmimo.experiments.configs.schema import Config

RECORD = Path(__file__).parent / "fixtures" / "interface.json"


def public_names():
    found = {name: getattr(td, name) for name in td.__all__ if name != "__version__"}
    for name, module in list(found.items()):
        if inspect.ismodule(module):
            found |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
            del found[name]
    return found


def describe():
    """Each callable's parameters with their defaults, and each config key's default."""
    callables = public_names()
    for name, value in list(callables.items()):
        methods = ("forward", "llr") if inspect.isclass(value) else ()
        callables |= {f"{name}.{method}": getattr(value, method) for method in methods if hasattr(value, method)}
    calls = {
        name: [
            "*" * (p.kind == p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty))
            for p in inspect.signature(value).parameters.values()
        ]
        for name, value in callables.items()
    }
    config = Config.model_validate({"max_power_dbm": 0, "file": {"path": ""}, "sweep": {"key": "", "values": [0]}})
    return {"calls": calls, "config": flatten(config.model_dump())}


if __name__ == "__main__":
    RECORD.write_text(json.dumps(describe(), indent=1) + "\n")
