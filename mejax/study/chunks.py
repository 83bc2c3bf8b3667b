"""Draw and fit a range of replicates, on the host with native kernels or as one XLA program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np

from .._doubts import Doubt
from .._errors import InputError
from .._jax import namespace
from .._types import Array
from ..designs import Design
from ..designs.for_studies import form_of_truth, traced_sample, working_bytes_of
from ..engine import BatchRunner, Covariance, Fits, Fitter, SingleRunner, Status, runs_on_host
from ..parallel import members_in_chunk, members_on_devices, shard, working_bytes
from ..tracing import Arguments, Aval, Program, remembered, trace_program
from .draws import Draws
from .plan import PLAIN_SANDWICH, Plan, replicate_key, seed_words

PROCEDURE_CHUNK = 5  # replicates at a time on a CPU, for a method that is no sum over rows
METHODS_ROW = 2**32 - 1  # the methods' random numbers have the key of a row that no data set has


class Task(NamedTuple):
    """A range of replicates in one condition."""

    condition: int
    start: int
    stop: int


class Results(NamedTuple):
    """Arrays of shape (methods, replicates, terms). The status has no last axis."""

    params: np.ndarray
    se: np.ndarray
    status: np.ndarray

    def first(self, count: int) -> "Results":
        """Return the first so many replicates."""
        return Results(*(values[:, :count] for values in self))


class Outcome(NamedTuple):
    """What a task gives."""

    results: Results
    backends: set[str]
    doubts: set[str]  # warnings about the methods
    fallbacks: set[str]  # why XLA took over from the native kernels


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


class Chunks(NamedTuple):
    """A way to run a condition: `run(indices)` takes at most `size` replicates."""

    size: int
    run: Callable[[np.ndarray], Outcome]


def _stacked(fits: Sequence[Fits]) -> Results:
    """Stack the methods. No replicate counts as converged with a non-finite estimate."""
    xp = namespace([(fit.values, fit.se, fit.status) for fit in fits])
    params = xp.stack([fit.values for fit in fits])
    se = xp.stack([fit.se for fit in fits])
    status = xp.stack([fit.status for fit in fits])
    is_not_finite = (status == 0) & ~xp.isfinite(params).all(-1)
    status = xp.where(is_not_finite, int(Status.NON_FINITE), status).astype("int8")
    converged = status[..., None] == 0
    return Results(xp.where(converged, params, np.nan), xp.where(converged, se, np.nan), status)


def _about_method(name: str, doubts: Sequence[Doubt]) -> set[str]:
    return {f"In method '{name}', {doubt.message}" for doubt in doubts}


def replicate_program(
    design: Design,
    fitters: Sequence[Fitter],
    n: int,
    cov_type: str = PLAIN_SANDWICH,
    rescue: bool = True,
) -> Callable[..., Results]:
    """Return one replicate as a pure JAX function of (the study's numbers, seed, index)."""
    numbers = Condition(design, n, fitters).numbers()
    truth = form_of_truth(design)

    def program(values: Sequence[Array], seed: Array, index: Array) -> Results:
        traced_design, traced_args = numbers.rebuild(values)
        key = replicate_key(seed, n, index)
        data = traced_sample(traced_design, key, n)
        runner = SingleRunner(data, backend="xla", covariance=Covariance(cov_type), rescue=rescue)
        fits = []
        for fitter, args in zip(fitters, traced_args, strict=True):
            fits.append(fitter.fit_all(runner, truth, args, jax.random.fold_in(key, METHODS_ROW)))
        return _stacked(fits)

    return program


@dataclass
class Job:
    """Runs a task. It travels to Dask workers, each of which compiles once."""

    plan: Plan
    backend: str
    reps: int
    rescue: bool = True

    def __call__(self, task: Task) -> Outcome:
        condition = self.condition(task.condition)
        chunks = self._on_host(condition) if self.is_hosted(condition) else self._by_xla(condition)
        indices = np.arange(task.start, task.stop, dtype=np.uint32)
        parts = []
        for start in range(0, len(indices), chunks.size):
            parts.append(chunks.run(indices[start : start + chunks.size]))
        by_field = zip(*(part.results for part in parts), strict=True)
        results = Results(*(np.concatenate(arrays, axis=1) for arrays in by_field))
        return parts[0]._replace(results=results)

    def condition(self, index: int) -> Condition:
        """Return the condition at this place in the plan's list."""
        label, n = self.plan.conditions[index]
        return Condition(self.plan.designs[label], n, self.plan.fitters(label, n))

    def signature(self) -> list[str]:
        """Return what the study computes, to compare with a worker's copy of it."""
        n = min(self.plan.sizes)
        programs = []
        for label, design in self.plan.designs.items():
            traceable = [fitter for fitter in self.plan.fitters(label, n) if fitter.can_be_traced]
            if traceable:
                programs.append(self._program(Condition(design, n, traceable)))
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
        if self.backend != "auto" or not condition.takes_batches:
            raise InputError(
                "A method here is fitted to one data set at a time, so it needs "
                "backend='auto', and cannot share a study with a curve or a map's methods."
            )
        return True

    def _on_host(self, condition: Condition) -> Chunks:
        """Draw a batch of data sets, and have each method fit the whole batch."""
        design, n, fitters = condition
        truth = form_of_truth(design)
        draws = Draws(design, self.plan.seed, n)
        size = min(members_in_chunk(n, draws.columns, len(design.terms)), self.reps)
        # XLA compiles for each shape, so a short last chunk is padded if XLA has any part in it.
        pads = draws.kernel is None or any(fitter.compiles_for_each_size for fitter in fitters)
        expected_fits = self.reps * len(self.plan.conditions)

        def run(indices: np.ndarray) -> Outcome:
            runner = BatchRunner(
                draws(np.resize(indices, size) if pads else indices),
                backend=self.backend,
                covariance=self.plan.covariance,
                rescue=self.rescue,
                expected_fits=expected_fits,
            )
            all_fits = [fitter.fit_all(runner, truth, fitter.args) for fitter in fitters]
            backends = {"xla"} if draws.fallback else set()
            doubts: set[str] = set()
            fallbacks = set()
            if draws.fallback and draws.by_row:
                fallbacks.add(f"the draw has no native translation ({draws.fallback})")
            for name, fits in zip(self.plan.methods, all_fits, strict=True):
                backends.add(fits.ran_on)
                doubts |= _about_method(name, fits.doubts)
                if fits.fallback:
                    fallbacks.add(f"method '{name}' has no native translation ({fits.fallback})")
            return Outcome(_stacked(all_fits).first(len(indices)), backends, doubts, fallbacks)

        return Chunks(size, run)

    def device_chunk(self, condition: Condition) -> int:
        """Return how many replicates one call of the XLA program takes."""
        design, n, _ = condition
        if condition.takes_batches:
            terms = len(design.terms)
            return members_on_devices(working_bytes(n, 4 * terms, 3 * terms), self.reps)
        devices = jax.local_devices()
        if devices[0].platform == "cpu":
            return PROCEDURE_CHUNK * len(devices)
        return members_on_devices(working_bytes_of(design, n), self.reps)

    def _program(self, condition: Condition) -> Program:
        """Return one replicate, as a function of the seed, the index and the study's numbers."""
        design, n, fitters = condition
        numbers = condition.numbers()
        avals = [Aval((2,), np.uint32), Aval((), np.uint32), *numbers.avals]
        cov_type = self.plan.covariance.kind
        # Methods share a stage only if their numbers are equal, so that is part of the code.
        states = [fitter.state_of_args for fitter in fitters]
        code = [
            (replace(fitter, args=()), states.index(fitter.state_of_args)) for fitter in fitters
        ]

        def trace() -> Program:
            program = replicate_program(design, fitters, n, cov_type, self.rescue)
            return trace_program(
                "The study", lambda seed, index, *values: program(values, seed, index), avals
            )

        key = (code, n, cov_type, self.rescue, numbers.tree, numbers.fixed, tuple(avals))
        return remembered(key, trace)

    def _by_xla(self, condition: Condition) -> Chunks:
        """Draw and fit each replicate inside one XLA program, spread over the devices."""
        values = condition.numbers().values
        program = self._program(condition)
        size = self.device_chunk(condition)
        seed = seed_words(self.plan.seed)
        devices = jax.local_devices()
        # On one CPU, vmap would only push a procedure's large arrays out of the cache.
        is_one_cpu = len(devices) == 1 and devices[0].platform == "cpu"
        is_serial = is_one_cpu and not condition.fitters[0].takes_batches

        def many(values: Sequence[Array], seed: Array, indices: Array) -> Results:
            def one(index: Array) -> Results:
                return program(seed, index, *values)

            return jax.lax.map(one, indices) if is_serial else jax.vmap(one)(indices)

        # Compiled here, once, or every thread would compile it at once.
        example = shard(np.zeros(size, np.uint32))
        compiled = program.once(
            ("many", size, *(value.dtype for value in values)),
            lambda: jax.jit(many).lower(values, seed, example).compile(),
        )

        def run(indices: np.ndarray) -> Outcome:
            by_replicate = compiled(values, seed, shard(np.resize(indices, size)))
            results = Results(*(np.asarray(array).swapaxes(0, 1) for array in by_replicate))
            doubts = self._doubts(condition) if indices[0] == 0 else set()
            return Outcome(results.first(len(indices)), {"xla"}, doubts, fallbacks=set())

        return Chunks(size, run)

    def _doubts(self, condition: Condition) -> set[str]:
        """Return the host's doubts about a user's ψ, from one data set."""
        sample = cache(lambda: condition.design.sample(0, condition.n))
        doubts: set[str] = set()
        for name, fitter in zip(self.plan.methods, condition.fitters, strict=True):
            doubts |= _about_method(name, fitter.doubts_on(sample))
        return doubts
