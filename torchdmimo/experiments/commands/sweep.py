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
from ..points.parts import Parts
from ..results import figure, store, tables
from ..results.metrics import METRICS, Point
from ..results.page import Page
from .briefing import brief

_MAX_POINTS = 10_000_000
# The metric, the points with their records, and in the first process the figure.
Study = tuple[str, list[Point], Page | None]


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


def _warn_of_detectors(metric: str, points: list[Point]) -> None:
    detected = {p.curve: p.config for p in points if p.config.own.detector and not p.config.own.receiver}
    for label in detected if METRICS[metric].samples and metric != "sum_power_dbm" else ():
        warnings.warn(
            f"the curve {label!r} shows the {metric} of a built-in receiver, since own.detector has error rates alone",
            stacklevel=1,
        )


def _study(
    config: Config, out: Path, folder: Path, cluster: Cluster, parts: Parts, warn: bool, everywhere: bool = False
) -> Study:
    """The first process alone reads the records, unless they are wanted ``everywhere``."""
    metric, points = _points(config)
    assert config.sweep is not None
    plans = [schedule.plan(point.config, folder, parts) for point in points]
    schedule.agree(parts, cluster)
    cluster.first(lambda: store.claim(out, "sweep", config))
    if cluster.rank == 0:
        unused.warn(_unused(config, points) if warn else ())
        figure.warn(config.sweep)
        _warn_of_detectors(metric, points)
        brief(point.config for point in points)
    schedule.run([unit for units in plans for unit in units], cluster, out.name)
    for point, units in zip(points, plans, strict=True):
        point.records = schedule.collect(units) if everywhere or cluster.rank == 0 else []
    if cluster.rank:
        return metric, points, None
    tables.write(out, config.sweep.key, metric, points)
    return metric, points, figure.write(out, config.sweep, metric, points)


def run(config: Config, out: Path, parts: Parts) -> Study:
    return _study(config, out, out / "points", Cluster(config.device), parts, warn=True, everywhere=True)


def _run(config: Config, out: Path, folder: Path, cluster: Cluster, parts: Parts, warn: bool) -> None:
    """Run, and say where the results are."""
    start = time.perf_counter()
    _, points, _ = _study(config, out, folder, cluster, parts, warn)
    if cluster.rank == 0:
        failed = sum(not record["feasible"] for point in points for record in point.records)
        note = f"; {failed} of {sum(len(p.records) for p in points)} problems were not feasible" if failed else ""
        print(
            f"Wrote {out / 'results.csv'} and {out / 'plot.png'} in {time.perf_counter() - start:.0f} s{note}",
            flush=True,
        )


def sweep(config: Config, out: Path, parts: Parts) -> None:
    _run(config, out, out / "points", Cluster(config.device), parts, warn=True)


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


def reproduce(names: list[str], overrides: dict[str, str], quick: bool, out: Path, parts: Parts) -> None:
    figures = {int(path.stem[3:]): path for path in sorted((configs.bundled() / "figures").glob("fig*.yaml"))}
    words = [word for name in names for word in ([name] if Path(name).is_file() else name.split(","))]
    paths = [_figure(word.strip(), figures) for word in words if word.strip()] or list(figures.values())
    if len({path.stem for path in paths}) < len({path.resolve() for path in paths}):
        raise ValueError("two configs have the same file name, and so the same results folder; rename one")
    chosen = {out / path.stem: configs.load(path, overrides, quick) for path in paths}
    for folder, config in chosen.items():  # Find every mistake before the first figure's hours.
        for point in _points(config)[1]:
            parts.of(point.config)
        store.check(folder, "sweep", config)
    cluster = Cluster(next(iter(chosen.values())).device)
    if cluster.rank == 0:
        _warn_of_figures(chosen, overrides, quick)
    for folder, config in chosen.items():
        _run(config, folder, out / "points", cluster, parts, warn=False)
