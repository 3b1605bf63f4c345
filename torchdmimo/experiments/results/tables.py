"""A sweep's records as tidy CSV files."""

import csv
import io
import math
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from ... import _files
from ...functional.internal import bits_per_symbol, interval, linear_to_db
from ..configs.schema import Config
from ..points.optimum import Record


@dataclass
class Point:
    """One value of the swept key on one curve."""

    curve: str
    value: Any
    config: Config
    records: list[Record]


def _plain(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    cell = str(cell) if isinstance(cell, list | dict) else cell
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _write(path: Path, rows: list[Record]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list({name: None for row in rows for name in row}))
    writer.writeheader()
    writer.writerows({name: _plain(cell) for name, cell in row.items()} for row in rows)
    _files.write(path, text.getvalue())


def _error_rate(point: Point, metric: str) -> Record:
    """Each draw counts alike, however many symbols it took. The interval is that of the pooled count."""
    records, name = point.records, "bit_errors" if metric == "mean_ber" else "symbol_errors"
    rates = torch.tensor([record["ber" if metric == "mean_ber" else "ser"] for record in records], dtype=torch.float64)
    ues = [int(rates.mean(0).argmax())] if metric == "max_ser" else list(range(rates.shape[1]))
    errors = sum(record[name][k] for record in records for k in ues)
    trials = len(ues) * sum(record["symbols"] for record in records)
    trials *= bits_per_symbol(point.config.link.qam_order) if metric == "mean_ber" else 1
    mean, (low, high) = rates[:, ues].mean().item(), interval(torch.tensor(errors), trials).tolist()
    scale = mean * trials / errors if errors else 1.0
    return {
        "mean": mean,
        "low": low * scale,
        "high": min(1.0, high * scale),
        "errors": errors,
        "trials": trials,
    }


def _prediction(point: Point, metric: str) -> Record:
    """It has a column of its own, since ``mean`` is always a count."""
    if metric == "mean_ber" or not point.config.predicts:
        return {}
    rates = torch.tensor([record["predicted_ser"] for record in point.records], dtype=torch.float64).mean(0)
    doubtful = sum(any(record["doubtful"]) for record in point.records)
    return {"predicted": (rates.max() if metric == "max_ser" else rates.mean()).item(), "doubtful": doubtful}


def summarise(point: Point, metric: str) -> Record:
    """The mean over draws, with a standard deviation to each side or, for error rates, a 95% interval.

    A missed target has no least power, so such draws are left out of ``sum_power_dbm``.
    """
    feasible = [record for record in point.records if record["feasible"]]
    row = {"metric": metric, "draws": len(point.records), "feasible": len(feasible)}
    if metric not in ("min_sindr", "sum_power_dbm", "sum_rate"):
        return row | (_error_rate(point, metric) if point.config.link.simulate else {}) | _prediction(point, metric)
    if metric == "min_sindr":
        values = [min(record["sindr"]) for record in point.records]
    elif metric == "sum_rate":
        values = [sum(math.log2(1 + sindr) for sindr in record["sindr"]) for record in point.records]
    else:
        values = [linear_to_db(sum(record["power_mw"])) for record in feasible if any(record["power_mw"])]
    mean, spread = (
        statistics.fmean(values) if values else math.nan,
        statistics.stdev(values) if len(values) > 1 else 0.0,
    )
    return row | {"mean": mean, "low": mean - spread, "high": mean + spread}


def write_tables(out: Path, key: str, metric: str, points: list[Point]) -> None:
    """``results.csv`` has a row per UE of each draw, ``dither.csv`` one per RRH, ``summary.csv`` one per point."""
    by_ue, by_rrh = [], []
    for point in points:
        for record in point.records:
            place = {"curve": point.curve, "key": key, "value": point.value, "draw": record["draw"]}
            for k, power in enumerate(record["power_mw"]):
                row = place | {"ue": k, "power_dbm": linear_to_db(power), "sindr": record["sindr"][k]}
                row |= {
                    name: record[name] for name in ("feasible", "status", "evaluations", "symbols") if name in record
                }
                if "ser" in record:
                    row |= {name: record[name][k] for name in ("symbol_errors", "bit_errors", "ser", "ber")}
                    for rate in ("ser", "ber"):
                        row[f"{rate}_low"], row[f"{rate}_high"] = record[f"{rate}_interval"][k]
                by_ue.append(row | {name: record[name][k] for name in ("predicted_ser", "doubtful") if name in record})
            for b, (noise, dither) in enumerate(zip(record["noise_power_mw"], record["dither_db"], strict=True)):
                by_rrh.append(place | {"rrh": b, "noise_power_dbm": linear_to_db(noise), "dither_db": dither})
    _write(out / "results.csv", by_ue)
    _write(out / "dither.csv", by_rrh)
    _write(
        out / "summary.csv",
        [{"curve": p.curve, "key": key, "value": p.value} | summarise(p, metric) for p in points],
    )
