"""``torchdmimo sweep``, and ``torchdmimo reproduce``, which is a sweep for each of the paper's figures."""

import re
import time
import warnings
from dataclasses import replace
from pathlib import Path

from ..configs import loading as configs
from ..configs import unused
from ..configs.schema import CDF_METRIC, Config
from ..points import schedule
from ..points.cluster import Cluster
from ..results import figure, store, tables
from ..results.metrics import Point
from .briefing import brief

_MAX_POINTS = 10_000_000


def _points(config: Config) -> tuple[str, list[Point]]:
    """The metric, and each curve at each value as a checked config."""
    sweep = config.sweep
    if sweep is None:
        raise ValueError(
            "a sweep needs sweep.key and sweep.values, as in --sweep.key=max_power_dbm --sweep.values=0,10,20"
        )
    curves = sweep.curves or {"": {}}
    if len(curves) * max(1, len(sweep.values)) * (config.draws or 1) > _MAX_POINTS:
        raise ValueError(f"curves x values x draws is over the limit of {_MAX_POINTS:,}")
    base, points = config.model_copy(update={"sweep": None}), []
    for label, changes in curves.items():
        if sweep.key in changes:
            raise ValueError(f"the curve {label!r} sets {sweep.key}, which is the key being swept")
        for value in sweep.values or [None]:
            swept = {} if sweep.key is None else {sweep.key: value}
            points.append(Point(label, value, configs.change(base, changes | swept), []))
    metric = sweep.metric or (CDF_METRIC if sweep.cdf else points[0].config.metric)
    uncounted = [point.config for point in points if not point.config.link.simulate]
    if metric.endswith("_ber") and uncounted:
        raise ValueError(f"sweep.metric {metric} needs link.simulate: true")
    if metric.endswith("_ser") and not all(config.predicts for config in uncounted):
        raise ValueError(f"sweep.metric {metric} needs link.simulate: true or link.predict: true")
    figure.check(sweep)
    return metric, points


def _unused(config: Config, points: list[Point]) -> list[unused.Unused]:
    curves: dict[str, list[Config]] = {}
    for point in points:
        curves.setdefault(point.curve, []).append(point.config)
    return unused.in_sweep(config, curves)


def _run(config: Config, out: Path, folder: Path, cluster: Cluster, warn: bool) -> None:
    start, (metric, points) = time.perf_counter(), _points(config)
    assert config.sweep is not None
    plans = [schedule.plan(point.config, folder) for point in points]
    cluster.first(lambda: store.claim(out, "sweep", config))
    if cluster.rank == 0:
        unused.warn(_unused(config, points) if warn else ())
        figure.warn(config.sweep)
        brief(point.config for point in points)
    schedule.run([unit for units in plans for unit in units], cluster, out.name)
    if cluster.rank == 0:
        for point, units in zip(points, plans, strict=True):
            point.records = schedule.collect(units)
        tables.write(out, config.sweep.key, metric, points)
        figure.write(out, config.sweep, metric, points)
        failed = sum(not record["feasible"] for point in points for record in point.records)
        note = f"; {failed} of {sum(len(p.records) for p in points)} problems were not feasible" if failed else ""
        print(
            f"Wrote {out / 'results.csv'} and {out / 'plot.png'} in {time.perf_counter() - start:.0f} s{note}",
            flush=True,
        )


def sweep(config: Config, out: Path) -> None:
    _run(config, out, out / "points", Cluster(config.device), warn=True)


def _figure(name: str, figures: dict[int, Path]) -> Path:
    if Path(name).is_file():
        return Path(name)
    if (bundled := configs.bundled() / f"{name}.yaml").is_file():
        return bundled
    match = re.fullmatch(r"(?:fig(?:ure)?\.?[ _-]?)?(\d+)", name, re.IGNORECASE)
    if match is None or int(match[1]) not in figures:
        raise ValueError(
            f"{name!r} is neither a config file nor one of the result figures {', '.join(map(str, figures))}"
        )
    return figures[int(match[1])]


def _warn_of_figures(chosen: dict[Path, Config], overrides: dict[str, str], quick: bool) -> None:
    """An override goes to all the figures, so it is enough that it counts in one."""
    found = {folder: _unused(config, _points(config)[1]) for folder, config in chosen.items()}
    idle = [{item.key for item in items if not item.varied} for items in found.values()]
    counting = set(overrides) - set.intersection(*idle)
    for folder, config in chosen.items():
        assert config.sweep is not None
        if quick and not config.sweep.quick:
            warnings.warn(f"{folder.name}: --quick has no effect: it counts only with sweep.quick", stacklevel=1)
        quickened = configs.flatten(config.sweep.quick).keys() - overrides.keys() if quick else ()
        items = [item for item in found[folder] if item.varied or item.key not in counting]
        unused.warn(
            (replace(i, place="in sweep.quick") if i.key in quickened and not i.varied else i for i in items),
            folder.name,
        )


def reproduce(names: list[str], overrides: dict[str, str], quick: bool, out: Path) -> None:
    figures = {int(path.stem[3:]): path for path in sorted((configs.bundled() / "figures").glob("fig*.yaml"))}
    parts = [part for name in names for part in ([name] if Path(name).is_file() else name.split(","))]
    paths = [_figure(part.strip(), figures) for part in parts if part.strip()] or list(figures.values())
    if len({path.stem for path in paths}) < len({path.resolve() for path in paths}):
        raise ValueError("two configs have the same file name, and so the same results folder; rename one")
    chosen = {out / path.stem: configs.load(path, overrides, quick) for path in paths}
    for folder, config in chosen.items():  # Find every mistake before the first figure's hours.
        _points(config)
        store.check(folder, "sweep", config)
    cluster = Cluster(next(iter(chosen.values())).device)
    if cluster.rank == 0:
        _warn_of_figures(chosen, overrides, quick)
    for folder, config in chosen.items():
        _run(config, folder, out / "points", cluster, warn=False)
