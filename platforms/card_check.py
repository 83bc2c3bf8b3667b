"""Run mejax on this machine's GPU, compare the results with the CPU's, and print a report.

`make card-check` installs what this needs and runs it. Each side runs in a process of its own.
"""

import argparse
import os
import pickle
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import programs

import mejax as mj

TOLERANCE = {64: 1e-6, 32: 0.02}  # in standard errors
# In 32 bits, rounding now and then moves a random count, and the two sides then fit other data.
SHARE_THAT_MAY_DIFFER = {64: 0.0, 32: 0.05}


class Answer(NamedTuple):
    """Estimates and standard errors, with a row for each fit. They are NaN where it failed."""

    params: np.ndarray
    se: np.ndarray


def logistic_data(fits: int, parameters: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(fits, 500, parameters - 1))
    return {"x": x, "y": (rng.logistic(size=(fits, 500)) < x[..., 0]).astype(float)}


def batch(parameters: int, fits: int) -> Callable[[], Answer]:
    """Return a job of logistic regressions. The first has no root, and so is a straggler."""
    data = logistic_data(fits, parameters)
    data["y"][0] = data["x"][0, :, 0] > 0

    def run() -> Answer:
        found = mj.estimate_batch(programs.logistic, np.zeros(parameters), data)
        return Answer(np.asarray(found.params), np.asarray(found.se))

    return run


def derivative(fits: int) -> Callable[[], Answer]:
    """Return a job that takes the slope of each estimate in a shift of every response."""
    data = logistic_data(fits, 4)

    def slope(rows: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        def shifted(shift: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = mj.estimate(programs.logistic, np.zeros(4), rows | {"y": rows["y"] + shift})
            return found.params, found.se

        return jax.jacrev(shifted, has_aux=True)(0.0)

    compiled = jax.jit(jax.vmap(slope))
    return lambda: Answer(*map(np.asarray, compiled(data)))


def study(name: str, fits: int) -> Callable[[], Answer]:
    """Return a job that runs a study's first condition."""
    arguments = programs.study(name)

    def run() -> Answer:
        found = mj.simulate(**arguments, reps=fits, progress=False)
        return Answer(*(np.concatenate(list(part.values())) for part in (found.params, found.se)))

    return run


JOBS = {
    "batch-4": partial(batch, 4),
    "batch-30": partial(batch, 30),
    "derivative": derivative,
    **{name: partial(study, name) for name in programs.STUDIES},
}


class Side(NamedTuple):
    """What one process found: each job's answer, and the seconds that it took once compiled."""

    device: str
    answers: dict[str, Answer]
    seconds: dict[str, float]


def run_side(options: argparse.Namespace) -> Side:
    """Run the jobs in this process."""
    pretends = options.side == "card" and options.without_card
    if options.side == "card" and jax.default_backend() == "cpu" and not pretends:
        sys.exit("JAX finds no GPU here. To try a GPU's programs on the CPU, add --without-card.")
    side = Side(f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}", {}, {})
    with mock.patch.object(jax, "default_backend", lambda: "gpu") if pretends else nullcontext():
        for name in options.only:
            job = JOBS[name](options.fits)
            job()
            started = time.perf_counter()
            side.answers[name] = job()
            side.seconds[name] = time.perf_counter() - started
    return side


def side_in_new_process(side: str, bits: int) -> Side:
    environment = os.environ | {"JAX_ENABLE_X64": str(int(bits == 64))}
    if side == "cpu":
        environment["JAX_PLATFORMS"] = "cpu"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "side"
        command = [sys.executable, *sys.argv, "--side", side, "--out", str(path)]
        if subprocess.run(command, env=environment).returncode:
            sys.exit(f"The run on the {side} in {bits} bits failed.")
        return pickle.loads(path.read_bytes())


def gaps(found: Answer, expected: Answer) -> np.ndarray:
    """Return each fit's largest gap in standard errors, which is infinite if one side failed."""
    gap = np.maximum(abs(found.params - expected.params), abs(found.se - expected.se)) / expected.se
    both_failed = np.isnan(found.params) & np.isnan(expected.params)
    return np.where(both_failed, 0.0, np.nan_to_num(gap, nan=np.inf)).max(axis=1)


def report(bits: int) -> bool:
    """Print the table for one precision, and return whether every job agrees."""
    card = side_in_new_process("card", bits)
    cpu = side_in_new_process("cpu", bits)
    print(f"\nIn {bits} bits, on {card.device}:\n")
    print("| job | fits | failed | differ | largest gap, SE | card, s | CPU, s | verdict |")
    print("|---" * 8 + "|")
    verdicts = []
    for name, expected in cpu.answers.items():
        gap = gaps(card.answers[name], expected)
        differs = gap > TOLERANCE[bits]
        failed = np.isnan(expected.params).any(axis=1)
        verdicts.append(differs.mean() <= SHARE_THAT_MAY_DIFFER[bits] and not failed.all())
        print(
            f"| {name} | {len(gap)} | {failed.sum()} | {differs.sum()} | {gap.max():.1e} "
            f"| {card.seconds[name]:.3f} | {cpu.seconds[name]:.3f} "
            f"| {'agrees' if verdicts[-1] else 'DIFFERS'} |",
            flush=True,
        )
    return all(verdicts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=JOBS, metavar="JOB")
    parser.add_argument("--bits", nargs="+", type=int, choices=(32, 64), default=(64, 32))
    parser.add_argument("--fits", type=int, default=1000, help="data sets in each job")
    parser.add_argument("--without-card", action="store_true", help="run its programs on the CPU")
    parser.add_argument("--side", choices=("card", "cpu"), help=argparse.SUPPRESS)
    parser.add_argument("--out", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.side:
        options.out.write_bytes(pickle.dumps(run_side(options)))
        return
    print(f"mejax {mj.__version__}, JAX {jax.__version__}, {platform.platform()}", flush=True)
    verdicts = [report(bits) for bits in options.bits]
    if not all(verdicts):
        sys.exit("\nThe card and the CPU differ. Please send this report with an issue.")
    print("\nThe card and the CPU agree.")


if __name__ == "__main__":
    main()
