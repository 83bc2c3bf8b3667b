"""Go on with a saved study, once it is known to be the same one."""

from collections import Counter
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from .._errors import InputError, warn
from ..designs.for_studies import as_saved
from . import store
from .chunks import Task
from .job import Job
from .ledger import Ledger
from .pacing import Run
from .plan import PLAIN_SANDWICH, Plan
from .probe import PROBE, function_failures, probe_of, reproduces
from .replicates import Results
from .retry import without_outdated_failures


def as_begun(plan: Plan, folder: Path) -> Plan:
    """Return the plan with any defaults that have changed since the study in the folder began."""
    if not (folder / store.MANIFEST).is_file():
        return plan
    entries = store.read_manifest(folder)["study"]["designs"]
    saved = {entry["label"]: entry["design"] for entry in entries}
    names = [method for method in plan.methods.values() if isinstance(method, str)]
    designs = {}
    lacks = set()
    for label, design in plan.designs.items():
        designs[label], lack = as_saved(design, saved.get(label, {}), names)
        lacks.add(lack)
    for lack in sorted(lacks - {""}):
        warn(
            f"The study in {folder} began without {lack}, so it goes on without it. For the "
            "default estimator, choose a new folder."
        )
    if all(designs[label] is design for label, design in plan.designs.items()):
        return plan
    return replace(plan, designs=designs)


def _what_differs(job: Job, probe: Task, saved: Results, with_extras: bool) -> str:
    """Return a clause that says why a job does not give these saved replicates.

    The manifest says "HC0" whether a study named it or named nothing. The two differ for a formula.
    """
    changed = "its replicates do not come out the same, so a design or a method has changed"
    if job.plan.functions:
        changed += ", or a Python function takes random numbers from elsewhere than its rng"
    if job.plan.cov_type is None:
        cov_type = PLAIN_SANDWICH
        clause = "it was run with cov_type='HC0'; pass that to resume it"
    elif job.plan.cov_type == PLAIN_SANDWICH:
        cov_type = None
        clause = "its formulas have their default standard errors; leave out cov_type to resume it"
    else:
        return changed
    try:
        is_the_cause = reproduces(
            replace(job, plan=replace(job.plan, cov_type=cov_type)), probe, saved, with_extras
        )
    except InputError:  # some method does not take that covariance
        return changed
    return clause if is_the_cause else changed


def _add_extras(
    folder: Path, job: Job, ledger: Ledger, chunks: dict[Task, Results], run: Run
) -> None:
    """Give chunks of version 1 the intervals and statistics that their methods now have.

    Those take a new fit, but the saved estimates stay. Until the manifest says version 2, a reader
    passes over what is added, so this can be interrupted.
    """
    first_chunks = {task.condition: task for task in reversed(chunks)}
    has_extras = {}
    for condition, task in first_chunks.items():
        probe, _ = probe_of(task, chunks[task])
        has_extras[condition] = bool(job(probe).results.extras)
    lacking = [task for task in chunks if has_extras[task.condition]]
    with closing(run(job, lacking)) as finished:
        for task, outcome in finished:
            results = chunks[task]._replace(extras=outcome.results.extras)
            store.write_chunk(folder, task, results)
            ledger.enter(task, results)


def resume(folder: Path, job: Job, ledger: Ledger, version: int, run: Run) -> None:
    """Take in the saved chunks, once a few replicates of each condition come out the same.

    That catches what the manifest cannot: a change to the user's own functions.
    """
    damaged: list[Path] = []
    probed: Counter[int] = Counter()  # replicates, by condition; a chunk may have only one
    to_migrate = {}
    with_failures = {}
    has_extras = version >= store.FIRST_WITH_EXTRAS
    for task, saved in store.read_chunks(folder, ledger.description, damaged):
        if probed[task.condition] < PROBE:
            probe, expected = probe_of(task, saved)
            if not reproduces(job, probe, expected, with_extras=has_extras):
                raise store.different(folder, _what_differs(job, probe, expected, has_extras))
            probed[task.condition] += probe.stop - probe.start
        if function_failures(job.plan, saved).any():
            with_failures[task] = saved
        else:
            ledger.enter(task, saved)
        if not has_extras and not saved.extras:
            to_migrate[task] = saved
    store.tidy(folder, damaged)
    for task, saved in without_outdated_failures(folder, job, with_failures).items():
        ledger.enter(task, saved)
    _add_extras(folder, job, ledger, to_migrate, run)
