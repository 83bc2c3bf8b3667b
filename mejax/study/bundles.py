"""Run the same replicates of several designs together, so that what they share is drawn once.

Designs at one n have the same keys. If they differ only in their numbers, then their random
variates are the same, and so is whatever follows from those and from the numbers that are equal.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..compiler import RowMap
from .chunks import Outcome, Task
from .draws import Draws, drawn_together
from .job import Job
from .on_host import fit_on_host, members_at_once

MOST_DESIGNS = 8  # in one bundle, since all their data are held at once
FEWEST_ROWS = 2 * 10**6  # in all the designs; a shorter study would not repay two more kernels


class Bundle(NamedTuple):
    """Tasks with one range of replicates, and which inputs of their draws may differ."""

    tasks: Sequence[Task]
    differs: tuple[bool, ...] = ()


def bundles_of(job: Job, tasks: Sequence[Task]) -> list[Bundle]:
    """Return every task in a bundle, which may have it alone."""
    families = _families(job)
    alike: dict[Hashable, list[Task]] = {}
    for task in tasks:
        kin = families.get(task.condition, task.condition)
        alike.setdefault((kin, task.start, task.stop), []).append(task)
    bundles = []
    for group in alike.values():
        family = families.get(group[0].condition)
        parts = math.ceil(len(group) / MOST_DESIGNS)
        for part in range(parts):
            bundles.append(Bundle(group[part::parts], () if family is None else family.differs))
    return bundles


class _Family(NamedTuple):
    """The conditions that one program draws at one n."""

    conditions: tuple[int, ...]
    differs: tuple[bool, ...]


def _families(job: Job) -> dict[int, _Family]:
    """Return the family of each condition that has one."""
    if job.plan.functions or not job.plan.methods:  # a bundle runs native methods alone
        return {}
    designs = len(job.plan.designs)
    alike: dict[Hashable, dict[int, Draws]] = {}
    for index in range(len(job.plan.conditions)):
        condition = job.condition(index)
        is_long = job.reps * condition.n * designs >= FEWEST_ROWS
        if designs > 1 and is_long and job.is_hosted(condition):
            draws = Draws(condition.design, job.plan.seed, condition.n)
            if isinstance(draws.kernel, RowMap):
                alike.setdefault((draws.kernel, condition.n), {})[index] = draws
    families = {}
    for members in alike.values():
        by_input = zip(*(draws.fixed for draws in members.values()), strict=True)
        differs = [
            len({np.asarray(value).tobytes() for value in values}) > 1 for values in by_input
        ]
        families.update(dict.fromkeys(members, _Family(tuple(members), tuple(differs))))
    return families


@dataclass(frozen=True)
class BundleJob:
    """Runs a bundle of a job's tasks. It travels to Dask workers as the job does."""

    job: Job

    @property
    def runs_untraced_code(self) -> bool:
        """Whether it calls functions of the user's, of which its signature says nothing."""
        return bool(self.job.plan.functions)

    def signature(self) -> list[str]:
        """Return what the study computes, to compare with a worker's copy of it."""
        return self.job.signature()

    def __call__(self, bundle: Bundle) -> list[Outcome]:
        job = self.job
        first = bundle.tasks[0]
        if len(bundle.tasks) == 1:
            return [job(first)]
        conditions = [job.condition(task.condition) for task in bundle.tasks]
        all_draws = [Draws(design, job.plan.seed, n) for design, n, _ in conditions]

        def run(chunk: np.ndarray) -> list[Outcome]:
            batches = drawn_together(all_draws, bundle.differs, chunk)
            parts = zip(conditions, all_draws, batches, strict=True)
            return [fit_on_host(job, *part) for part in parts]

        size = partial(members_at_once, job, conditions[0], all_draws[0], data_sets=len(conditions))
        return job.in_chunks(first, run, size(), size_if_quick=size(is_quick=True))
