"""Measure speed and memory against plain dense PyTorch, as Markdown: ``python scripts/benchmark.py [PART ...]``."""

import argparse
import itertools
import math
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from baseline import (
    CAP,
    DEVICE,
    FLOOR,
    dense_sindr,
    library_sindr,
    main_setup,
    operating_point,
    seconds,
    with_gradient,
)

import torchdmimo as td
from torchdmimo.kernels import fused, layout

Row = tuple[str, str, str, str]


def _compared(work: str, ours: float, theirs: float) -> Row:
    return work, f"{ours * 1e3:,.2f} ms", f"{theirs * 1e3:,.1f} ms", f"{theirs / ours:,.1f}"


def _pair(
    receiver: str,
    antennas: int,
    ues: int = 4,
    batch: tuple[int, ...] = (),
    double: bool = False,
    saturated: bool = False,
    budget: float = 1.0,
) -> tuple[float, float]:
    points = [operating_point(main_setup(antennas, ues, batch, double, seed)[1], saturated) for seed in range(4)]
    return with_gradient(library_sindr, points, receiver, budget), with_gradient(dense_sindr, points, receiver, budget)


def sindr() -> Iterator[Row]:
    for antennas, receiver in itertools.product((256, 1024), ("bmrc", "bmmse")):
        yield _compared(f"{receiver.upper()} SINDR and gradient, N = {4 * antennas:,}", *_pair(receiver, antennas))
    for receiver in ("bmrc", "bmmse"):
        yield _compared(f"{receiver.upper()}, N = 1,024, complex128", *_pair(receiver, 256, double=True))
        yield _compared(f"{receiver.upper()}, N = 1,024, saturated", *_pair(receiver, 256, saturated=True))


def solver() -> Iterator[Row]:
    draws = [main_setup(256, seed=seed)[1] for seed in range(5)]
    ours = seconds(lambda i: td.max_min_sindr(draws[i % 5], CAP, FLOOR), least=10)
    point = operating_point(draws[0])
    yield _compared(
        "Max-min solve, N = 1,024, against 3,301 dense evaluations",
        ours,
        3301 * seconds(lambda _: dense_sindr(*point, "bmmse")),
    )
    best, paper = (
        td.max_min_sindr(draws[0], CAP, FLOOR, method=m) for m in (td.optim.Auto(), td.optim.BCD(fine_tune=False))
    )
    found = [f"{s.sindr.min():.2f} in {int(s.evaluations):,} evaluations" for s in (best, paper)]
    yield "Its optimum, against BCD with ternary search", found[0], found[1], ""
    batch = main_setup(16, batch=(256,))[1]
    together = seconds(lambda _: td.max_min_sindr(batch, CAP, FLOOR))
    looped = seconds(lambda i: [td.max_min_sindr(batch[j], CAP, FLOOR) for j in range(256 if i else 1)], least=1)
    yield _compared("256 max-min solves at M = 16 as one batch, against a loop", together, looped)


def _child(code: str, **environment: str) -> list[float]:
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        cwd=Path(__file__).parent,
        check=True,
        capture_output=True,
        text=True,
    )
    return [float(word) for word in done.stdout.split()]


def scale() -> Iterator[Row]:
    # The peak is read from /proc, since getrusage in a child also counts its parent's.
    code = (
        "from baseline import *\n"
        "print(with_gradient(library_sindr, [operating_point(main_setup({})[1])], 'bmmse'))\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    (small, _), (large, peak) = _child(code.format(1024)), _child(code.format(8192))
    yield (
        "BMMSE SINDR and gradient, N = 32,768",
        f"{large:.2f} s, process peak {peak / 2**20:.2f} GiB",
        "8 GiB a matrix",
        "",
    )
    yield "Growth of its time from N = 4,096", f"N^{math.log(large / small, 8):.2f}", "", ""


def sizes() -> Iterator[Row]:
    for size in (16, 32, 64, 128, 256, 512):
        results = []
        for ues, batched, double, receiver in itertools.product(
            (1, 4, 16, 64), (False, True), (False, True), ("bmrc", "bmmse")
        ):
            batch = (min(256, 2**20 // size**2),) if batched else ()
            ours, theirs = _pair(receiver, size // 4, ues, batch, double, budget=0.04)
            results.append(
                (
                    theirs / ours,
                    ours,
                    theirs,
                    f"{receiver.upper()}, K = {ues}, batch {math.prod(batch)}, complex{128 if double else 64}",
                )
            )
        _, ours, theirs, case = min(results)
        yield _compared(f"N = {size}, worst of {len(results)} cases ({case})", ours, theirs)


def kernel() -> Iterator[Row]:
    for name, antennas, saturated in (
        ("N = 1,024", 256, False),
        ("N = 4,096", 1024, False),
        ("N = 1,024, saturated", 256, True),
    ):
        point = tuple(x.cpu() for x in operating_point(main_setup(antennas)[1], saturated))
        passes = fused.evaluate(point, True, True, layout.tolerance(True))[2]  # type: ignore[arg-type]
        yield f"Kernel passes in one BMMSE solve, {name}", str(passes[0]), "", ""
    point = tuple(x.cpu() for x in operating_point(main_setup(1024)[1]))
    once = seconds(lambda _: fused.evaluate(point, False, True, 0.0))  # type: ignore[arg-type]
    yield "One fused pass, N = 4,096, K = 4", f"{4096**2 / once / 1e9:.1f}e9 entries/s", "", ""
    try:
        from qce.quantizers.uniform import quantized_covariance
    except ImportError:
        yield "Building C_r against qce", "qce is not installed", "", ""
        return
    h, error_var, power, noise = (x.cpu() for x in operating_point(main_setup(256, double=True)[1]))
    c_y = (
        (h.flatten(0, 1) * power) @ h.flatten(0, 1).mH + (error_var @ power + noise).repeat_interleave(256).diag()
    ).numpy()
    csi = td.CSI(h, error_var)
    gap = (
        (td.functional.quantized_covariance(csi, power, noise) - torch.from_numpy(quantized_covariance(c_y, 1)))
        .abs()
        .max()
    )
    peer = seconds(lambda _: quantized_covariance(c_y, 1))
    built = seconds(lambda _: td.functional.quantized_covariance(csi, power, noise))
    yield _compared(f"Building C_r, N = 1,024, complex128, against qce (they differ by {gap:.0e})", built, peer)
    yield _compared(
        "The whole BMMSE SINDR, against qce building C_r",
        seconds(lambda _: td.functional.sindr(csi, power, noise)),
        peer,
    )


def link() -> Iterator[Row]:
    h, csi = main_setup(256)
    best = td.max_min_sindr(csi, CAP, FLOOR)
    receivers: dict[str, Any] = {
        "BMMSE": "bmmse",
        "unfolded": td.nn.UnfoldedDetector().to(DEVICE),
        "ML": td.nn.MLDetector(),
    }

    def simulate(receiver: Any, _: int) -> object:
        point = (h, csi, best.power, best.noise_power)
        return td.functional.simulate_link(*point, receiver, min_errors=10**6, max_symbols=16384)

    for name, receiver in receivers.items():
        rate = 4 * 16384 / seconds(partial(simulate, receiver))
        yield f"Link simulation, N = 1,024, K = 4, {name}", f"{rate:,.0f} symbols/s", "", ""


def startup() -> Iterator[Row]:
    code = (
        "from time import perf_counter as now\nimport torch\nstart = now()\nimport torchdmimo as td\n"
        "td.CSI, td.nn, td.max_min_sindr\nloaded = now()\np = torch.ones(4, requires_grad=True)\n"
        "td.functional.sindr(td.CSI(torch.randn(4, 256, 4, dtype=torch.complex64)), p, 1.0).sum().backward()\n"
        "print(loaded - start, now() - loaded)"
    )
    with tempfile.TemporaryDirectory() as cache:
        (_, cold), (imported, warm) = _child(code, NUMBA_CACHE_DIR=cache), _child(code, NUMBA_CACHE_DIR=cache)
    yield "Import of the whole library, after torch", f"{imported:.2f} s", "", ""
    yield "First SINDR and gradient: cold cache, warm cache", f"{cold:.1f} s, {warm:.2f} s", "", ""


def main() -> None:
    parts = {part.__name__: part for part in (sindr, solver, scale, sizes, kernel, link, startup)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)} (default: all)")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    machine = (
        torch.cuda.get_device_name()
        if DEVICE.type == "cuda"
        else f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()}"
    )
    print(f"{machine}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
    print("| Work | torchdmimo | Rival | Times faster |\n|---|---|---|---|")
    for name in chosen:
        for row in parts[name]():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
