"""Run a range of replicates, on the host or by XLA."""

import numpy as np

from .._errors import InputError
from ..engine import OneByOne, runs_on_host
from .chunks import Condition, Outcome, Results, Task, Work
from .on_devices import chunks_on_devices, program_of
from .on_host import chunks_on_host


class Job(Work):
    """Runs a task. It travels to Dask workers, each of which compiles once."""

    def __call__(self, task: Task) -> Outcome:
        condition = self.condition(task.condition)
        in_chunks = chunks_on_host if self.is_hosted(condition) else chunks_on_devices
        chunks = in_chunks(self, condition)
        indices = np.arange(task.start, task.stop, dtype=np.uint32)
        parts = []
        for start in range(0, len(indices), chunks.size):
            parts.append(chunks.run(indices[start : start + chunks.size]))
        by_field = zip(*(part.results for part in parts), strict=True)
        results = Results(*(np.concatenate(arrays, axis=1) for arrays in by_field))
        return Outcome(
            results=results,
            backends=set().union(*(part.backends for part in parts)),
            doubts=set().union(*(part.doubts for part in parts)),
            fallbacks=set().union(*(part.fallbacks for part in parts)),
        )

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
