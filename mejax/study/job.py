"""Run a range of replicates, on the host or by XLA."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._errors import InputError
from ..engine import OneByOne, runs_on_host
from .chunks import Condition, Outcome, Task, Work, joined
from .functions import with_functions
from .on_devices import chunks_on_devices, program_of
from .on_host import chunks_on_host
from .replicates import Results

# Seconds. With less for each replicate, Python's cost for a chunk would cap the cores that a study
# can use. And such a replicate cannot have filled much memory, so many more fit in a chunk.
QUICK_REPLICATE = 5e-5


class Job(Work):
    """Runs a task. It travels to Dask workers, each of which compiles once."""

    @cached_property
    def native(self) -> "Job":
        """The same job without the methods that are Python functions."""
        return replace(self, plan=self.plan.native)

    def __call__(self, task: Task) -> Outcome:
        if self.plan.functions:
            return with_functions(self.plan, task, self.native(task))
        condition = self.condition(task.condition)
        if not condition.fitters:
            nothing = Results.not_run(0, task.stop - task.start, len(condition.design.terms))
            return Outcome(nothing, backends=set(), doubts=set(), fallbacks=set())
        in_chunks = chunks_on_host if self.is_hosted(condition) else chunks_on_devices
        chunks = in_chunks(self, condition)
        (outcome,) = self.in_chunks(
            task, lambda indices: [chunks.run(indices)], chunks.size, chunks.size_if_quick
        )
        return outcome

    def in_chunks(
        self, task: Task, run: Callable[[np.ndarray], list[Outcome]], size: int, size_if_quick: int
    ) -> list[Outcome]:
        """Run a task's replicates a chunk at a time, and join each of the outcomes of `run`."""
        indices = np.arange(task.start, task.stop, dtype=np.uint32)
        parts = []
        while len(indices):
            if task.condition in self.quick:
                size = max(size, size_if_quick)
            chunk, indices = np.split(indices, [size])
            started = time.thread_time()
            outcomes = run(chunk)
            seconds = (time.thread_time() - started) / (len(chunk) * len(outcomes))
            # XLA works on other threads, whose time is not counted here.
            is_native = all(outcome.backends == {"native"} for outcome in outcomes)
            if is_native and len(chunk) == size and seconds < QUICK_REPLICATE:
                self.quick.add(task.condition)
            parts.append(outcomes)
        return [joined(outcomes) for outcomes in zip(*parts, strict=True)]

    def signature(self) -> list[str]:
        """Return what the study computes, to compare with a worker's copy of it."""
        n = min(self.plan.sizes)
        programs = []
        for label, design in self.plan.designs.items():
            traceable = [fitter for fitter in self.plan.fitters(label, n) if fitter.can_be_traced]
            if traceable:
                programs.append(program_of(self, Condition(design, n, traceable)))
        return [program.signature() for program in dict.fromkeys(programs)]

    def is_hosted(self, condition: Condition) -> bool:
        """Return whether the host runs a condition, or else XLA. Refuse one that neither can."""
        if not condition.fitters:
            return True
        if self.backend == "native" and not condition.takes_batches:
            raise InputError(
                "These methods are not sums over rows, so they have no native kernel. Use "
                "backend='auto'."
            )
        if all(fitter.can_be_traced for fitter in condition.fitters):
            return condition.takes_batches and runs_on_host(self.backend)
        is_batched = not any(isinstance(fitter, OneByOne) for fitter in condition.fitters)
        backends = ("auto", "native") if is_batched else ("auto",)
        if self.backend not in backends or not condition.takes_batches:
            how = "on the host" if is_batched else "to one data set at a time"
            raise InputError(
                f"A method here is fitted {how}, so it needs backend='auto', and cannot share a "
                "study with a curve or a map's methods."
            )
        return True
