"""Measuring: contenders take turns, and the median round is reported."""

import os
import platform
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any


def set_environment(device: str) -> None:
    """Call before importing NumPy or JAX. The peers get one BLAS thread, and its best kernel."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    os.environ["JAX_PLATFORMS"] = {"gpu": "cuda,cpu"}.get(device, device)
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE"):
        os.environ.pop(name, None)


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def race(rounds: int, **contenders: Callable[[], Any]) -> dict[str, float]:
    times = [{name: seconds(run) for name, run in contenders.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in contenders}


@contextmanager
def one_core() -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def peak_megabytes() -> float:
    """Of this process. `ru_maxrss` would carry over the peak of the process that started it."""
    status = Path("/proc/self/status")
    if status.exists():
        return float(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_new_process(*lines: str) -> list[float]:
    """Run code beside the benchmarks; give the numbers that it prints, and then its peak memory."""
    script = "\n".join(["from harness import *", *lines, "print(peak_megabytes())"])
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parent,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return [float(word) for word in done.stdout.split()]


def duration(time: float) -> str:
    value, unit = (
        (time, "s") if time >= 1 else (time * 1e3, "ms") if time >= 1e-3 else (time * 1e6, "µs")
    )
    return f"{value:.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    name = (
        info.read_text().split("model name")[1].split("\n")[0].strip("\t :")
        if info.exists() and "model name" in info.read_text()
        else platform.processor()
    )
    versions = ", ".join(
        f"{p} {metadata.version(p)}"
        for p in ("jax", "numpy", "statsmodels", "lifelines", "delicatessen", "numba", "glmax")
    )
    return f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}"
