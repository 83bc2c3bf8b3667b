"""The parts into which a study is cut, and what each gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._doubts import Doubt
from .._jax import namespace
from .._types import Array
from ..designs import Design
from ..engine import Fits, Fitter, Status
from ..tracing import Arguments
from .plan import Plan
from .replicates import DF, LOWER, STATISTIC, UPPER, Extra, Results


class Task(NamedTuple):
    """A range of replicates in one condition."""

    condition: int
    start: int
    stop: int


class Outcome(NamedTuple):
    """What a task gives."""

    results: Results
    backends: set[str]
    doubts: set[str]  # warnings about the methods
    fallbacks: set[str]  # why XLA took over from the native kernels
    tracebacks: Mapping[str, str] | None = None  # the first of each Python function that failed


class Condition(NamedTuple):
    """A design at one n, with the methods as they are run on it."""

    design: Design
    n: int
    fitters: Sequence[Fitter]

    @property
    def takes_batches(self) -> bool:
        """Whether every method can be fitted to a batch on the host."""
        return all(fitter.takes_batches for fitter in self.fitters)

    def numbers(self) -> Arguments:
        """Return the numbers of the design and the methods, which change with no compilation."""
        return Arguments.of((self.design, [fitter.args for fitter in self.fitters]))


@dataclass(frozen=True)
class Work:
    """A study's plan, with how it is to be run.

    Attributes:
        plan: The designs, the methods and the seed.
        backend: A user's `backend=`.
        reps: The number of replicates in each condition.
        rescue: Whether damped steps may be tried.
        quick: The conditions whose replicates have been seen to cost little.
    """

    plan: Plan
    backend: str
    reps: int
    rescue: bool = True
    quick: set[int] = field(default_factory=set, init=False, compare=False, repr=False)

    def condition(self, index: int) -> Condition:
        """Return the condition at this place in the plan's list."""
        label, n = self.plan.conditions[index]
        return Condition(self.plan.designs[label], n, self.plan.fitters(label, n))


class Chunks(NamedTuple):
    """A way to run a condition: `run(indices)` takes at most `size` replicates.

    It may take `size_if_quick`, once a chunk has shown that the replicates cost little.
    """

    size: int
    run: Callable[[np.ndarray], Outcome]
    size_if_quick: int = 0


def joined(parts: Sequence[Outcome]) -> Outcome:
    """Return the outcome of consecutive chunks."""
    return Outcome(
        results=Results.joined([part.results for part in parts]),
        backends=set().union(*(part.backends for part in parts)),
        doubts=set().union(*(part.doubts for part in parts)),
        fallbacks=set().union(*(part.fallbacks for part in parts)),
    )


def stacked(fits: Sequence[Fits]) -> Results:
    """Stack the methods. No replicate counts as converged with a non-finite estimate."""
    xp = namespace([(fit.values, fit.se, fit.status) for fit in fits])
    params = xp.stack([fit.values for fit in fits])
    se = xp.stack([fit.se for fit in fits])
    status = xp.stack([fit.status for fit in fits])
    is_not_finite = (status == 0) & ~xp.isfinite(params).all(-1)
    status = xp.where(is_not_finite, int(Status.NON_FINITE), status).astype("int8")
    converged = status[..., None] == 0
    extras: dict[Extra, np.ndarray] = {}
    for method, fit in enumerate(fits):
        extras |= _extras(method, fit, status[method] == 0)
    return Results(
        xp.where(converged, params, np.nan), xp.where(converged, se, np.nan), status, extras
    )


def _extras(method: int, fit: Fits, converged: Array) -> dict[Extra, np.ndarray]:
    """Return what a method has beside its estimates and standard errors, blank where it failed."""
    xp = namespace(converged)
    extras = {}
    if fit.df is not None:
        extras[Extra(method, DF)] = xp.where(converged, fit.df, np.inf)
    for kind, limits in ((LOWER, fit.lower), (UPPER, fit.upper)):
        if limits is not None:
            extras[Extra(method, kind)] = xp.where(converged[..., None], limits, np.nan)
    for name, values in fit.statistics.items():
        extras[Extra(method, STATISTIC, name)] = xp.where(converged, values, np.nan)
    return extras


def about_method(name: str, doubts: Sequence[Doubt]) -> set[str]:
    """Return the warnings that some doubts about a method give."""
    return {f"In method '{name}', {doubt.message}" for doubt in doubts}
