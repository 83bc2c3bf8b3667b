"""Compute a few replicates again, to learn whether a user's functions have changed since."""

from dataclasses import replace

import numpy as np

from .._jax import real
from ..tracing import remembered
from .chunks import Results, Task
from .job import Job

PROBE = 3  # how many replicates of a condition are computed again


def probe_of(task: Task, saved: Results) -> tuple[Task, Results]:
    """Return a few replicates of a chunk, from the first at which every method converged."""
    first = int(np.argmax((saved.status == 0).all(axis=0)))
    last = min(first + PROBE, task.stop - task.start)
    probe = Task(task.condition, task.start + first, task.start + last)
    return probe, Results(*(values[:, first:last] for values in saved))


def reproduces(job: Job, probe: Task, saved: Results) -> bool:
    """Return whether a job gives these saved replicates, but for rounding.

    They are computed again only if something that the job's functions read may have changed.
    """
    plan = job.plan
    settings = (plan.sizes, plan.seed, plan.nuisance, plan.cov_type, job.backend, job.rescue)
    inputs = (reproduces, plan.designs, plan.methods, settings, probe, saved)
    return remembered(inputs, lambda: _comes_out_the_same(job, probe, saved))


def _comes_out_the_same(job: Job, probe: Task, saved: Results) -> bool:
    tolerance = 1e-6 if real() == np.float64 else 1e-2
    # Such a method is on the host, even if XLA did all its arithmetic there.
    if not all(fitter.can_be_traced for fitter in job.condition(probe.condition).fitters):
        job = replace(job, backend="auto")
    fresh = job(probe).results
    with np.errstate(invalid="ignore"):
        allowed = tolerance * saved.se + 1e-9 * abs(saved.params)
        has_moved = abs(fresh.params - saved.params) > allowed
        has_moved |= abs(fresh.se - saved.se) > 100 * allowed
    had_converged = saved.status == 0
    differs = (fresh.status == 0) != had_converged
    if differs.any():  # a saved failure may be one that the damped steps now rescue
        unrescued = replace(job, rescue=False)(probe).results
        differs &= (unrescued.status == 0) != had_converged
    return not (has_moved.any() or differs.any())
