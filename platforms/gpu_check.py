"""Compile mejax's programs for an A100, with no card, and hold what XLA makes of them to bounds.

`make gpu-check` installs what this needs and runs it. Nothing is run on a GPU, so no figure here is
a timing. docs/clusters-and-gpus.md explains the columns.
"""

import argparse
import math
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"  # or the plugin would look for a driver

import imaginary_cards as a100
import jax
import numpy as np
import programs
from compiled_text import Module
from jax.stages import Compiled

from mejax.engine import Batch, BatchRunner, Covariance
from mejax.engine.on_devices import sweeps_of_batch
from mejax.engine.options import USUAL_LIMITS, USUAL_STRATEGY
from mejax.parallel.devices import bytes_needed, device_room
from mejax.study.chunks import Work
from mejax.study.on_devices import device_chunk, sweeps_of_study
from mejax.study.plan import Plan

REPLICATES = 100_000
FITS = 4096


class Built(NamedTuple):
    """A program for a chunk of `members` data sets on each card, each of `data_bytes`."""

    compiled: Compiled
    members: int
    data_bytes: int


class Case(NamedTuple):
    """A program, with its bounds. `most_moved` is that of one pass, as a multiple of the data."""

    build: Callable[[], Built]
    cards: int = 1
    most_moved: float = math.inf
    may_call_libraries: bool = True


def batch(parameters: int, rows: int, members: int = FITS, hurries: bool = True) -> Built:
    """Compile what `estimate_batch` runs for logistic regressions."""
    data = {
        "x": np.broadcast_to(0.0, (members, rows, parameters - 1)),
        "y": np.broadcast_to(0.0, (members, rows)),
    }
    start = np.zeros((1, parameters))
    backend = BatchRunner(Batch.of(data)).backend_for(programs.logistic, start, ())
    sweeps, inputs = sweeps_of_batch(backend, start, USUAL_STRATEGY, USUAL_LIMITS, Covariance())
    compiled = sweeps.program(hurries).compiled(inputs, members)
    data_bytes = rows * parameters * jax.dtypes.canonicalize_dtype(float).itemsize
    return Built(compiled, members // len(jax.local_devices()), data_bytes)


def study(name: str, methods: list[str] | None = None, size: int | None = FITS) -> Built:
    """Compile what `simulate` runs for a long study. With no `size`, it chooses its own chunk."""
    arguments = programs.study(name) | ({"methods": methods} if methods else {})
    plan = Plan.of(**arguments, seed=0, nuisance="estimated", cov_type=None)
    work = Work(plan, backend="auto", reps=REPLICATES)
    condition = work.condition(0)
    size = size or device_chunk(work, condition)
    sweeps, inputs = sweeps_of_study(work, condition)
    sample = jax.eval_shape(lambda: condition.design.sample(0, condition.n))
    data_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(sample))
    members = size // len(jax.local_devices())
    return Built(sweeps.first.compiled(inputs, size), members, data_bytes)


SMALL = {"most_moved": 7, "may_call_libraries": False}
CASES = {
    "batch-4": Case(partial(batch, 4, 2000), **SMALL),
    "batch-4-stragglers": Case(partial(batch, 4, 2000, members=32, hurries=False), **SMALL),
    "batch-4-four-cards": Case(partial(batch, 4, 1000), cards=4, **SMALL),
    "batch-30": Case(partial(batch, 30, 2000), most_moved=12),
    **{name: Case(partial(study, name)) for name in programs.STUDIES},
    # To choose a chunk takes a second compilation, so only the hungriest study is left to do it.
    "cox": Case(partial(study, "cox", size=None)),
    "poisson-normal": Case(partial(study, "poisson-normal"), most_moved=12),
    "polynomial-four-cards": Case(partial(study, "polynomial", ["naive"]), cards=4, **SMALL),
}
HEADINGS = ("program", "bits", "data sets", "memory, GB", "moved", "launches", "bound, passes/s")


def print_row(cells: tuple[object, ...]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def check(name: str, case: Case, bits: int) -> list[str]:
    """Compile one program and print its row. Return the bounds that it breaks."""
    with jax.enable_x64(bits == 64), a100.imaginary_cards(case.cards):
        built = case.build()
        room = device_room()
    module = Module(built.compiled.as_text())
    memory = bytes_needed(built.compiled)
    passes = sorted(module.newton_passes(), reverse=True)
    moved = [one.bytes / (built.members * built.data_bytes) for one in passes]
    bound = ""
    if passes:
        seconds = max(
            passes[0].bytes / a100.BYTES_A_SECOND, passes[0].operations / a100.OPERATIONS_A_SECOND
        )
        bound = f"{float(f'{case.cards * built.members / seconds:.2g}'):,.0f}"
    print_row(
        (
            name,
            bits,
            f"{case.cards * built.members:,}",
            f"{memory / 1e9:.2f}",
            ", ".join(f"{multiple:.1f}" for multiple in moved),
            ", ".join(str(one.launches) for one in passes),
            bound,
        )
    )
    calls = sorted({call for one in passes for call in one.library_calls})
    is_over = max(moved, default=math.inf) > case.most_moved
    faults = {
        f"it needs more than the {room / 1e9:.0f} GB that a chunk may take": memory > room,
        "a product may run as TF32": module.rounded_products() > 0,
        "the cards communicate": module.collectives() > 0,
        f"no pass was found that moves under {case.most_moved} times its data": is_over,
        f"a pass calls {', '.join(calls)}": bool(calls) and not case.may_call_libraries,
    }
    return [f"{name} in {bits} bits: {fault}" for fault, is_found in faults.items() if is_found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES, metavar="PROGRAM")
    parser.add_argument("--bits", nargs="+", type=int, choices=(32, 64), default=(64, 32))
    options = parser.parse_args()
    print(f"Compiled for an A100 with 80 GB by JAX {jax.__version__}. Nothing was run.\n")
    print_row(HEADINGS)
    print_row(("---",) * len(HEADINGS))
    faults = []
    for name in options.only:
        for bits in options.bits:
            try:
                faults += check(name, CASES[name], bits)
            except jax.errors.JaxRuntimeError as error:
                faults.append(f"{name} in {bits} bits does not compile: {error!s:.500}")
    if faults:
        sys.exit("\n".join(["", *faults]))
    print("\nEvery program compiles and fits in memory, with no TF32 and no communication.")


if __name__ == "__main__":
    main()
