"""A sweep's plot."""

import io
import json
import math
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ... import _files
from ..configs.schema import UNQUANTISED, Sweep
from .tables import Point, summarise

_LABELS = {
    "min_sindr": "Least SINDR", "sum_power_dbm": "Sum power [dBm]", "max_ser": "SER of the worst UE",
    "mean_ser": "Mean SER", "mean_ber": "Mean BER", "sum_rate": "Sum rate [bit/s/Hz]",
}  # fmt: skip
_STYLES: dict[str, dict[str, Any]] = {
    "auto": {"linestyle": "-", "marker": "o", "markersize": 3.5},
    "bcd": {"linestyle": "--", "marker": "s", "markersize": 6, "fillstyle": "none"},
    "gradient": {"linestyle": ":", "marker": "x", "markersize": 6},
    "fixed": {"linestyle": "-"},
}


def _draw(sweep: Sweep, metric: str, points: list[Point]) -> Figure:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes, rate = figure.subplots(), metric.endswith(("_ser", "_ber"))
    numeric = all(isinstance(v, int | float) and not isinstance(v, bool) for v in sweep.values)
    x = sweep.values if numeric else list(range(len(sweep.values)))
    # Resolutions that end with no ADC at all are evenly spaced, but still joined.
    joined = numeric or all(type(v) is int or v == UNQUANTISED for v in sweep.values)
    colours: dict[str, str] = {}
    lines = {}
    for label in dict.fromkeys(point.curve for point in points):
        curve = [point for point in points if point.curve == label]
        # Curves that differ in their method alone share a colour, unless predictions leave no style to tell them by.
        family = json.dumps({k: v for k, v in sweep.curves.get(label, {}).items() if k != "method"}, sort_keys=True)
        family += label if curve[0].config.predicts else ""
        colour, rows = (
            colours.setdefault(family, f"C{len(colours)}"),
            [summarise(point, metric) for point in curve],
        )
        # No point is drawn where no error was seen, or where most draws missed their target.
        shown = [
            row.get("mean", 0) > 0 if rate else metric != "sum_power_dbm" or 2 * row["feasible"] >= row["draws"]
            for row in rows
        ]
        mean, low, high = (
            [row[n] if ok else math.nan for row, ok in zip(rows, shown, strict=True)] for n in ("mean", "low", "high")
        )
        style = _STYLES[curve[0].config.method] | ({} if len(x) <= 16 else {"marker": ""})
        predicted = [row.get("predicted") or math.nan for row in rows]
        if predicts := any("predicted" in row for row in rows):  # The line is then the prediction's alone.
            style = {"marker": "o", "markersize": 4, "linestyle": ""}
        (lines[label],) = axes.plot(
            x, mean, color=colour, linewidth=1.3, **style if joined else {"marker": "o", "linestyle": ""}
        )
        if predicts:
            alone: Any = {"linestyle": "", "marker": "_", "markersize": 14} if len(x) == 1 or not joined else {}
            (lines[f"{label}, predicted".removeprefix(", ")],) = axes.plot(x, predicted, color=colour, lw=1.3, **alone)
            counts = lines.pop(label)
            if any(point.config.link.simulate for point in curve):
                lines[f"{label}, counted".removeprefix(", ")] = counts
        if joined and not predicts:
            axes.fill_between(x, low, high, color=colour, alpha=0.1, linewidth=0)
        else:
            axes.vlines(x, low, high, color=colour)
    drawn = any(np.isfinite(line.get_ydata()).any() for line in lines.values())
    if drawn and (rate or (sweep.log_y and metric == "min_sindr")):
        axes.set_yscale("log")
    if sweep.log_x and numeric:
        axes.set_xscale("log")
        axes.minorticks_off()
    if sweep.log_x or not numeric:
        axes.set_xticks(x, ["\N{INFINITY}" if v == UNQUANTISED else str(v) for v in sweep.values], parse_math=False)
    axes.set_xlabel(sweep.x_label or sweep.key, parse_math=False)
    axes.set_ylabel(sweep.y_label or _LABELS[metric], parse_math=False)
    axes.set_title(sweep.title or "", parse_math=False, fontsize=11)
    axes.grid(alpha=0.3)
    if any(lines):
        # Labels are set afterwards, since a legend drops those that start with an underscore.
        legend = figure.legend(
            list(lines.values()), ["."] * len(lines), loc="outside right center", fontsize=8, handlelength=3
        )
        for text, label in zip(legend.get_texts(), lines, strict=True):
            text.set(text=label, parse_math=False)
    return figure


def write_plots(out: Path, sweep: Sweep, metric: str, points: list[Point]) -> None:
    with matplotlib.rc_context({"text.usetex": False, "pdf.fonttype": 42}):
        figure = _draw(sweep, metric, points)
        for suffix in ("png", "pdf"):
            buffer = io.BytesIO()
            figure.savefig(buffer, format=suffix, dpi=110)
            _files.write(out / f"plot.{suffix}", buffer.getvalue())
