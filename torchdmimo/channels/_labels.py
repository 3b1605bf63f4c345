"""What the names of a file's dimensions, rows and columns say about its axes."""

import re
from collections.abc import Sequence

_WORDS = {
    "draw": "draw realization realisation sample snapshot trial drop batch time",
    "subcarrier": "subcarrier frequency freq tone",
    "rrh": "rrh ap bs ru rru oru trp gnb enb site basestation accesspoint",
    "antenna": "antenna ant element",
    "ue": "ue user terminal",
    "complex": "complex ri reim",
}
_AXIS = {word + plural: axis for axis, words in _WORDS.items() for word in words.split() for plural in ("", "s")}
NODE = "|".join(f"{_WORDS['rrh']} {_WORDS['ue']}".split())


def axis_of(label: str) -> str | None:
    """The axis that a label such as ``UE 3``, ``numAPs`` or ``bs_antenna`` speaks of, if it speaks of one."""
    text = re.sub(r"(base|access)\W?(?=station|point)", r"\1", label, flags=re.IGNORECASE)
    words = re.findall("[a-z]+", f"{text} {re.sub('(?<=[a-z])(?=[A-Z])', ' ', text)}".lower())
    axes = {_AXIS[word] for word in words if word in _AXIS}
    if "antenna" in axes:  # Who transmits depends on the direction that the file's author had in mind.
        return None if {"tx", "rx"} & set(words) else "ue_antenna" if "ue" in axes else "antenna"
    return axes.pop() if len(axes) == 1 else None


def common_axis(labels: Sequence[str]) -> str | None:
    axes = {axis_of(label) for label in labels}
    return axes.pop() if len(axes) == 1 else None


def table_axes(corner: str, rows: Sequence[str], columns: Sequence[str]) -> tuple[str | None, str | None]:
    r"""The axes of a table's rows and columns by their labels, or else by a corner such as ``UE`` or ``UE\RRH``."""
    down, across = common_axis(rows), common_axis(columns)
    if down is None and across is None:
        first, _, second = corner.replace("/", "\\").partition("\\")
        down, across = axis_of(first), axis_of(second)
    return (None, None) if down == across else (down, across)
