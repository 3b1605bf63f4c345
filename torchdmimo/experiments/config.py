"""From a file and overrides to a checked :class:`Config`."""

import copy
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from .. import _files
from . import yaml_text
from .schema import VERSION, Config, Section

PATH_KEYS = (
    "file.path", "scenario.rrh_positions", "scenario.ue_positions", "scenario.gain_table", "solver.policy",
    "link.checkpoint",
)  # fmt: skip


def bundled() -> Path:
    """The folder of the configs that ship with the package: inside it in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def keys(section: type[Section] = Config, prefix: str = "") -> Iterator[str]:
    """All dotted keys, sections included."""
    for name, field in section.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                yield from keys(kind, f"{prefix}{name}.")


_KEYS = list(keys())
_SECTIONS = {key.split(".")[0] for key in _KEYS if "." in key} | {"trainer"}


def flatten(raw: dict[str, Any]) -> dict[str, Any]:
    """Sections to dotted keys."""
    flat: dict[str, Any] = {}
    for name, value in raw.items():
        section = name in _SECTIONS and isinstance(value, dict)
        for key, item in {f"{name}.{key}": item for key, item in value.items()}.items() if section else [(name, value)]:
            if key in flat:
                raise ValueError(f"duplicate key {key!r}")
            flat[key] = item
    return flat


def value_of(config: Config, key: str) -> Any:
    """The value of a dotted key; None if its section is absent."""
    section, _, leaf = key.partition(".")
    value = getattr(config, section)
    if not leaf or value is None:
        return value
    return value.get(leaf) if isinstance(value, dict) else getattr(value, leaf)


def given(config: Config) -> dict[str, Any]:
    """The keys that were written with a value, be it the default."""
    flat = flatten(config.model_dump(exclude_unset=True))
    return {key: value for key, value in flat.items() if value not in (None, {})}


def _anchor(key: str, value: Any, folder: Path) -> Any:
    if key not in PATH_KEYS or not isinstance(value, str | list):
        return value
    if isinstance(value, list):
        return [_anchor(key, item, folder) if isinstance(item, str) else item for item in value]
    path = folder / Path(value).expanduser()
    return str((path if path.exists() else folder / Path(value.replace("\\", "/")).expanduser()).resolve())


def _anchored(raw: dict[str, Any], folder: Path, swept: Any = None) -> dict[str, Any]:
    """Flattened, with every path made absolute from ``folder``."""
    flat = {key: _anchor(key, value, folder) for key, value in flatten(raw).items()}
    if isinstance(flat.get("sweep.values"), list):
        flat["sweep.values"] = [_anchor(flat.get("sweep.key", swept), value, folder) for value in flat["sweep.values"]]
    if isinstance(curves := flat.get("sweep.curves"), dict):
        flat["sweep.curves"] = {
            label: _anchored(c, folder) if isinstance(c, dict) else c or {} for label, c in curves.items()
        }
    return flat


def _unknown(key: str) -> str:
    leaf = key.rsplit(".", 1)[-1].lower()
    matches = [k for k in _KEYS if k.rsplit(".", 1)[-1] == leaf] or get_close_matches(key.lower(), _KEYS, 1, 0.75)
    leaves = get_close_matches(leaf, {k.rsplit(".", 1)[-1] for k in _KEYS}, 1)
    matches = matches or [k for k in _KEYS if k.rsplit(".", 1)[-1] in leaves]
    return f"unknown key {key!r}" + (f"; did you mean {' or '.join(matches)}?" if matches else "")


def build(flat: dict[str, Any]) -> Config:
    if isinstance(version := flat.get("version"), int) and version > VERSION:
        raise ValueError(f"the config has version {version}; this release reads {VERSION}, so upgrade it")
    nested: dict[str, Any] = {}
    for key, value in copy.deepcopy(flat).items():
        section, _, leaf = key.partition(".")
        if key not in _KEYS and section != "trainer":
            raise ValueError(_unknown(key))
        if leaf and isinstance(nested.setdefault(section, {}), dict):
            nested[section][leaf] = value
        elif section in _SECTIONS and value is None:  # An empty section, or one switched off.
            nested.pop(section, None)
        else:
            nested[key] = value
    try:
        return Config.model_validate(nested)
    except ValidationError as failure:
        error = failure.errors()[0]
        key = ".".join(str(part) for part in error["loc"][:2] if isinstance(part, str))
        message = error["msg"].removeprefix("Value error, ")
        if error["type"] == "missing":
            raise ValueError(f"{key} is required") from None
        raise ValueError(
            f"{key}: {message[0].lower()}{message[1:]} (got {repr(error['input'])[:80]})" if key else message
        ) from None


def change(config: Config, changes: dict[str, Any]) -> Config:
    """A checked copy with some keys replaced."""
    return build(flatten(config.model_dump(exclude_defaults=True)) | flatten(changes))


def locate(name: str) -> Path:
    """A path, or the bare name of a bundled config."""
    names = sorted(path.stem for path in bundled().glob("*.yaml"))
    if name in names and not Path(name).is_file():
        return bundled() / f"{name}.yaml"
    if not Path(name).expanduser().exists():
        raise _files.MissingFileError(f"{name}: no such file; the bundled configs are {', '.join(names)}")
    return Path(name).expanduser()


def load(path: Path, overrides: dict[str, str], quick: bool = False) -> Config:
    """Paths in the file are relative to it, and those in ``overrides`` to the working directory."""
    raw = yaml_text.parse(_files.read_text(path, 1 << 20), str(path))
    if not isinstance(raw, dict):
        raise ValueError(f"{path} must hold lines of the form key: value")
    if "\N{REPLACEMENT CHARACTER}" in str(raw):  # In a comment it does no harm.
        raise ValueError(f"{path} has characters that are not UTF-8; save it as UTF-8")
    flat = _anchored(raw, path.parent)
    if path.resolve().parent == bundled().resolve():  # The defaults that these spell out are not the user's settings.
        defaults = flatten(Config.model_construct().model_dump())
        flat = {key: value for key, value in flat.items() if defaults.get(key) not in (value, [value])}
    if quick and isinstance(flat.get("sweep.quick"), dict):
        flat |= _anchored(flat["sweep.quick"], path.parent, flat.get("sweep.key"))
    # A path is taken as typed, since it may hold a colon or a hash.
    typed = {
        key: text
        if key in PATH_KEYS and not text.startswith("[") and text != "null"
        else yaml_text.parse(text, f"--{key}")
        for key, text in overrides.items()
    }
    return build(flat | _anchored(typed, Path.cwd(), flat.get("sweep.key")))
