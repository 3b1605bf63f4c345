"""What is wrong with a config, in one line and with the remedy."""

import re
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError

_MAPPINGS = {
    "sweep.curves": "{A: {method: bcd}, B: {dither: false}}",
    "sweep.quick": "{draws: 1}",
    "train.vary": "{max_power_dbm: [10, 20]}",
}


def unknown(key: str, keys: list[str]) -> str:
    if re.search("[:=]", key):
        return f"unknown key {key!r}; write key: value, with a space after the colon"
    for mapping, example in _MAPPINGS.items():
        if key.startswith(f"{mapping}."):
            return f'unknown key {key!r}; {mapping} is set as a whole, as in --{mapping}="{example}"'
    if re.fullmatch(r"out(put)?_?(dir|folder)?", key):
        return f"unknown key {key!r}; the results folder is given on the command line, as --out DIR"
    if key == "parts":
        return "unknown key 'parts'; a config runs no code, so name the Python file on the command line: --parts FILE"
    leaf = key.rsplit(".", 1)[-1].lower()
    matches = [k for k in keys if k.rsplit(".", 1)[-1] == leaf] or get_close_matches(key.lower(), keys, 1, 0.75)
    leaves = get_close_matches(leaf, {k.rsplit(".", 1)[-1] for k in keys}, 1)
    matches = matches or [k for k in keys if k.rsplit(".", 1)[-1] in leaves]
    # A key of own is meant only where it was typed, or has no namesake.
    matches = [k for k in matches if k.startswith("own.") == key.startswith("own.")] or matches
    return f"unknown key {key!r}" + (f"; did you mean {' or '.join(matches)}?" if matches else "")


def _remedy(key: str, error: Any, keys: list[str]) -> str:
    value, kind = error["input"], error["type"]
    if inner := [k for k in keys if k.startswith(f"{key}.")]:
        return f"it is a section, with keys such as {inner[0]}"
    if key in _MAPPINGS:
        return f'write it as in "{_MAPPINGS[key]}", with a space after each colon'
    if key.endswith("_positions"):
        return "give rows of x, y and z, as in [[0,0,5],[100,0,5]], or a CSV file"
    if key == "draws" and (isinstance(value, list) or ":" in str(value)):
        return "it is a count, and file.draws chooses among a file's"
    if re.fullmatch(r"[-+]?\d+(,\d+|([ '.]\d{3})+|(,\d{3})+)", str(value)) and kind.endswith("_parsing"):
        return "write one number, with a decimal point if any and no thousands mark; sweep.values takes several"
    if (
        len(error["loc"]) <= 1 + key.count(".")
        and kind != "too_long"
        and re.search(r"\w\s*[,;]\s*\S|\d [-\d]", str(value))
    ):
        return f"it takes one value; to compare several, use torchdmimo sweep with --sweep.key={key} and --sweep.values"
    if kind.endswith("_parsing") and re.fullmatch(r"[-+]?[\d.]+\s*[^\W\d]+", str(value)):
        return "write the number alone, in the key's own unit"
    return ""


def invalid(failure: ValidationError, keys: list[str]) -> str:
    error = failure.errors()[0]
    key = ".".join(part for part in error["loc"][:2] if isinstance(part, str))
    message = error["msg"].removeprefix("Value error, ")
    if error["type"] == "missing":
        return f"{key} is required"
    if not key:
        return message
    remedy = "" if error["type"] == "value_error" else _remedy(key, error, keys)
    return f"{key}: {message[0].lower()}{message[1:]} (got {repr(error['input'])[:80]}){remedy and '; '}{remedy}"
