"""Monte Carlo studies."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import one_of, warn, whole_number
from .._jax import real
from ..compiler import switched_on
from ..designs import Design, Spatial
from ..engine import BACKENDS, Estimator
from ..parallel import run_tasks, thread_count, worth_a_thread
from ..tracing import one_call
from . import store
from .chunks import Job, Outcome, Results, Task
from .plan import Plan
from .result import NOT_RUN, Study

# A task is the unit of saving and of shipping to a worker: a few tenths of a second of work.
TASK_ROWS = 2**22
PROBE = 3
LONG_STUDY = 2 * 10**6  # rows in all, past which a fall back to XLA is worth a word


def _tasks(job: Job, study: Study, parallel: int) -> list[Task]:
    """The replicates not yet run."""
    plan, tasks = job.plan, []
    for index, (label, n) in enumerate(plan.conditions):
        design = plan.designs[label]
        estimators = plan.estimators(label, n)
        if job.hosted(estimators):
            share = -(-job.reps * len(plan.conditions) // (4 * parallel))
            share = max(share, worth_a_thread(n, len(design.terms)))
            size = int(np.clip(min(TASK_ROWS // n, share), 1, 2**14))
        else:
            size = job.device_chunk(design, estimators, n) * (
                1 if estimators[0].takes_batches else 4
            )
        waiting = np.r_[False, study._results[index].status[0] == NOT_RUN, False]
        for start, stop in np.flatnonzero(np.diff(waiting)).reshape(-1, 2).tolist():
            tasks += [Task(index, i, min(i + size, stop)) for i in range(start, stop, size)]
    return tasks


def _resume(folder: Path, job: Job, study: Study) -> None:
    """Take in the saved chunks, once a few replicates of each condition come out the same.

    That catches what the manifest cannot: a change to the user's own functions.
    """
    damaged: list[Path] = []
    probed = set()
    tolerance = 1e-6 if real() == np.float64 else 1e-2
    for task, saved in store.read_chunks(folder, study._description, damaged):
        if task.condition not in probed:
            first = task.start + int(np.argmax((saved.status == 0).all(axis=0)))
            probe = task._replace(start=first, stop=min(first + PROBE, task.stop))
            old = Results(
                *(x[:, probe.start - task.start : probe.stop - task.start] for x in saved)
            )
            new = job(probe).results
            with np.errstate(invalid="ignore"):
                allowed = tolerance * old.se + 1e-9 * abs(old.params)
                moved = (abs(new.params - old.params) > allowed) | (
                    abs(new.se - old.se) > 100 * allowed
                )
            differs = (new.status == 0) != (old.status == 0)
            if differs.any():  # a saved failure may be one that the damped steps now rescue
                differs &= (replace(job, rescue=False)(probe).results.status == 0) != (
                    old.status == 0
                )
            if moved.any() or differs.any():
                raise store.different(
                    folder,
                    "its replicates do not come out the same, so a design or a method has changed",
                )
            probed.add(task.condition)
        study._take(task, saved)
    store.tidy(folder, damaged)


def _as_begun(plan: Plan, folder: Path) -> Plan:
    """A spatial study that was saved without the floor goes on without it."""
    if not (folder / store.MANIFEST).is_file():
        return plan
    saved = {own["label"]: own["design"] for own in store.read_manifest(folder)["study"]["designs"]}
    changed = {
        label: design._without_floor()
        for label, design in plan.designs.items()
        if isinstance(design, Spatial)
        and design.floor
        and saved.get(label, {}).get("floor") is False
    }
    if changed and "two_stage" in plan.methods.values():
        warn(
            f"The study in {folder} began without the floor on the smoother of 'two_stage', so it "
            "goes on without it. For the default estimator, choose a new folder."
        )
    return replace(plan, designs=plan.designs | changed, _chosen={}) if changed else plan


def _warnings(outcome: Outcome, job: Job) -> set[str]:
    rows = job.reps * sum(n for _, n in job.plan.conditions)
    if rows < LONG_STUDY or not switched_on():
        return outcome.doubts
    slow = "This study runs on XLA, which on a CPU is several times slower, because "
    return outcome.doubts | {
        f"{slow}{reason}. The results are the same." for reason in outcome.fallbacks
    }


@contextmanager
def _progress(wanted: bool | None, total: int, done: int) -> Iterator[Callable[[int], None]]:
    if wanted is False:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True)
    hidden = wanted is None and not (console.is_terminal or console.is_jupyter)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(
        *columns, console=console, disable=hidden, transient=wanted is None, redirect_stdout=False
    ) as bar:
        task = bar.add_task("Replicates", total=total, completed=done)
        yield lambda count: bar.advance(task, count)


@one_call()
def simulate(
    design: Design | Mapping[Any, Design],
    methods: Sequence[str] | Mapping[str, str | Estimator] | None = None,
    n: int | Sequence[int] = 500,
    reps: int = 1000,
    seed: int = 0,
    *,
    nuisance: str = "estimated",
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
    backend: str = "auto",
    cov_type: str = "HC0",
) -> Study:
    """Draw `reps` data sets from each design at each n, and fit every method to each.

    Replicate i depends on the seed, its design, n and i alone.

    Args:
        design: A design, or a dict of them by label.
        methods: Names of the design's methods, or a dict of names and `Estimator`s; by default all.
        n: The number of rows, or a list of them.
        reps: The number of replicates.
        seed: The seed.
        nuisance: Whether the law of the true covariates is "estimated" or "known".
        out: A folder to save in as the study runs. The same call resumes it, and more `reps` extend
            it.
        client: A Dask client on which to run.
        workers: The number of threads; by default, one for each core.
        progress: Whether to show a bar; by default, in a terminal or a notebook.
        backend: "auto", "native" or "xla".
        cov_type: "HC0", the plain sandwich, or "HC3", the one-step jackknife.
    """
    plan, reps = Plan.of(design, methods, n, seed, nuisance, cov_type), whole_number("reps", reps)
    workers = thread_count(workers)
    plan.check_size(reps)
    folder = None if out is None else Path(out)
    plan = plan if folder is None else _as_begun(plan, folder)
    job, description = Job(plan, one_of("backend", backend, BACKENDS), reps), plan.description()
    study = Study(description, reps, plan)
    with store.claimed(folder, description) if folder else nullcontext() as manifest:
        if folder and manifest:
            _resume(folder, job, study)
            study._adopt(manifest)
        parallel = sum(client.nthreads().values()) if hasattr(client, "nthreads") else workers
        tasks = _tasks(job, study, max(parallel, 1))
        if jax.default_backend() != "cpu" or jax.local_device_count() > 1:
            hosted = job.hosted(plan.estimators(*plan.conditions[0]))
            workers = workers if hosted else 1  # one XLA program already fills every device

        def record(**extras: Any) -> None:
            assert folder is not None
            history = (manifest or {}).get("packages", [])
            packages = history if store.versions() in history else [*history, store.versions()]
            most = max(reps, (manifest or {}).get("reps", 0))
            store.write_manifest(
                folder, description, most, packages=packages, backend=study.backend, **extras
            )

        total = reps * len(plan.conditions)
        with (
            _progress(progress, total, total - sum(t.stop - t.start for t in tasks)) as advance,
            closing(run_tasks(job, tasks, workers, client)) as finished,
        ):
            said: set[str] = set()
            for count, (index, outcome) in enumerate(finished):
                study.backend = "+".join(
                    sorted(outcome.backends | set(study.backend.split("+")) - {""})
                )
                if folder:
                    if not count:  # only now is the study known to run at all
                        record()
                    store.write_chunk(folder, tasks[index], outcome.results)
                study._take(tasks[index], outcome.results)
                advance(outcome.results.status.shape[1])
                for message in sorted(_warnings(outcome, job) - said):
                    said.add(message)
                    warn(message)
        if folder and (tasks or "asymptotic_sd" not in (manifest or {})):
            record(asymptotic_sd=study._asymptotics_as_data())
    return study
