"""A colour, a line and a marker for each curve. No two share both line and marker, so greyscale loses nothing."""

import json
from typing import Any

from ..configs.schema import Config

Style = dict[str, Any]

# Tableau's ten are named here so that a user's own cycle cannot make two alike.
_COLOURS = tuple(f"tab:{name}" for name in "blue orange green red purple brown pink gray olive cyan".split())  # noqa: SIM905
# The cross is kept for infeasible draws, and a downward triangle would read as an upper bound.
_MARKERS = ("o", "s", "^", "D", "P", "*", "<", ">", "p", "d")
_LINES = ("-", "--", "-.", ":")
_METHOD_LINES = {"auto": "-", "bcd": "--", "fixed": "-.", "gradient": ":"}


def _marker(index: int) -> Style:
    """Filled, then hollow, and after those the curve's number."""
    lap, place = divmod(index, len(_MARKERS))
    return {"marker": _MARKERS[place] if lap < 2 else f"${index + 1}$", "fillstyle": "none" if lap == 1 else "full"}


def distinct(count: int) -> list[Style]:
    return [
        {"color": _COLOURS[i % len(_COLOURS)], "linestyle": _LINES[i % len(_LINES)]} | _marker(i) for i in range(count)
    ]


def of_curves(changes: list[dict[str, Any]], configs: list[Config]) -> list[Style]:
    """Curves that differ in their method alone share a colour and a marker, and the line then tells the method."""
    families = [json.dumps({k: v for k, v in own.items() if k != "method"}, sort_keys=True) for own in changes]
    methods, order = [config.method for config in configs], list(dict.fromkeys(families))
    alike = len(set(zip(families, methods, strict=True))) < len(families)
    # Beside a prediction, counts have no line to be told apart by.
    if alike or len(set(methods)) == 1 or any(config.predicts for config in configs):
        return distinct(len(families))
    shared = distinct(len(order))
    # A larger, hollow marker shows where two methods coincide, as long as hollow does not stand for another curve.
    hollow = ("bcd", "gradient") if len(order) <= len(_MARKERS) else ()
    return [
        shared[order.index(family)]
        | {"linestyle": _METHOD_LINES[method]}
        | ({"fillstyle": "none", "markersize": 6} if method in hollow else {})
        for family, method in zip(families, methods, strict=True)
    ]
