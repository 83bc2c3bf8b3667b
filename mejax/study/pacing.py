"""Run a study that has Python functions, whose cost is unknown and which may never work."""

import math
import time
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import TypeAlias

import numpy as np

from .._errors import InputError, counted
from ..engine import Status
from .chunks import Outcome, Task
from .functions import with_functions
from .job import Job
from .ledger import Ledger
from .replicates import NOT_RUN

Finished: TypeAlias = Generator[tuple[Task, Outcome], None, None]
Run: TypeAlias = Callable[[Job, Sequence[Task]], Finished]

PIECE_SECONDS = 1.0  # about how much of a function's work a kill may lose
CLUSTER_TASK = 100  # the most replicates in a task for a Dask worker
MOST_FAILURES = 50  # with no success, before a function is given up


def on_this_thread(job: Job, tasks: Sequence[Task], run: Run) -> Finished:
    """Yield the outcomes in pieces of about a second, while threads run the native methods ahead.

    The functions are called on the caller's thread, so Ctrl-C and a debugger reach them at once.
    """
    size = 1
    with closing(run(job.native, tasks)) as finished:
        for task, native in finished:
            start = task.start
            while start < task.stop:
                piece = Task(task.condition, start, min(start + size, task.stop))
                part = native.results.between(start - task.start, piece.stop - task.start)
                began = time.monotonic()
                outcome = with_functions(job.plan, piece, native._replace(results=part))
                seconds = max(time.monotonic() - began, 1e-6)
                fitting = int((piece.stop - start) * PIECE_SECONDS / seconds)
                size = max(min(fitting, 2 * size), 1)
                start = piece.stop
                yield piece, outcome


def cut_for_a_cluster(tasks: Sequence[Task], wanted: int) -> list[Task]:
    """Return the same replicates in small tasks, of which there are `wanted` if that can be."""
    total = sum(task.stop - task.start for task in tasks)
    size = max(min(math.ceil(total / wanted), CLUSTER_TASK), 1)
    return [
        Task(task.condition, start, min(start + size, task.stop))
        for task in tasks
        for start in range(task.start, task.stop, size)
    ]


def _has_returned(status: np.ndarray) -> bool:
    return bool(((status != Status.RAISED) & (status != NOT_RUN)).any())


def _works_in_some_condition(job: Job, name: str, run: Run) -> bool:
    """Return whether a function returns for the first replicate of any condition that is tried."""
    count = len(job.plan.conditions)
    if count == 1:
        return False
    place = list(job.plan.methods).index(name)
    conditions = np.linspace(0, count - 1, min(count, MOST_FAILURES)).round().astype(int)
    with closing(run(job, [Task(index, 0, 1) for index in conditions.tolist()])) as finished:
        return any(_has_returned(outcome.results.status[place]) for _, outcome in finished)


def _given_up(name: str, failures: int, traceback: str) -> InputError:
    return InputError(
        f"Method '{name}' failed every time, in {counted(failures, 'replicate')}, so the study was "
        f"stopped.\n\n{traceback.rstrip()}"
    )


def stopping_early(job: Job, ledger: Ledger, tasks: Sequence[Task], run: Run) -> Finished:
    """Yield the outcomes of the tasks, or raise an InputError if a function fails every time.

    Nothing is yielded, and so nothing saved, until each function has worked once. The folder is
    then still free for the mended function.
    """
    untried = {}
    for place, name in enumerate(job.plan.methods):
        has_worked = any(_has_returned(results.status[place]) for results in ledger.results)
        if name in job.plan.functions and not has_worked:
            untried[name] = place
    allowed = min(MOST_FAILURES, sum(task.stop - task.start for task in tasks))
    failures: Counter[str] = Counter()
    held = []
    with closing(run(job, tasks)) as finished:
        for task, outcome in finished:
            held.append((task, outcome))
            for name, place in list(untried.items()):
                if _has_returned(outcome.results.status[place]):
                    del untried[name]
                    continue
                failures[name] += task.stop - task.start
                if failures[name] < allowed:
                    continue
                if not _works_in_some_condition(job, name, run):
                    assert outcome.tracebacks is not None
                    raise _given_up(name, failures[name], outcome.tracebacks[name])
                del untried[name]
            if not untried:
                yield from held
                held.clear()
