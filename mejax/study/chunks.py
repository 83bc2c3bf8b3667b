"""Draw and fit a range of replicates, on the host with native kernels or as one XLA program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array
from ..designs import Design
from ..engine import BatchRunner, Covariance, Fits, Fitter, SingleRunner, Status, runs_on_host
from ..parallel import members_in_chunk, members_on_devices, shard, working_bytes
from ..tracing import Arguments, Aval, Program, remembered, trace_program
from .draws import Draws
from .plan import Plan, replicate_key, seed_words

PROCEDURE_CHUNK = 5


class Task(NamedTuple):
    condition: int
    start: int
    stop: int


class Results(NamedTuple):
    """Of shape (methods, replicates, terms); the status has no last axis."""

    params: Array
    se: Array
    status: Array


class Outcome(NamedTuple):
    results: Results
    backends: set[str]
    doubts: set[str]  # warnings about the methods
    fallbacks: set[str]  # why XLA took over from the native kernels


def _finish(fits: Sequence[Fits], xp: Any) -> Results:
    """Stack the methods. No replicate counts as converged with a non-finite estimate."""
    params = xp.stack([fit.values for fit in fits])
    se = xp.stack([fit.se for fit in fits])
    status = xp.stack([fit.status for fit in fits])
    status = xp.where(
        (status == 0) & ~xp.isfinite(params).all(-1), int(Status.NON_FINITE), status
    ).astype("int8")
    params, se = (xp.where(status[..., None] == 0, x, np.nan) for x in (params, se))
    return Results(params, se, status)


def replicate_program(
    design: Design, estimators: Sequence[Fitter], n: int, cov_type: str = "HC0", rescue: bool = True
) -> Callable[..., Results]:
    """One replicate as a pure JAX function of (the design's and methods' numbers, seed, index)."""
    numbers = Arguments.of((design, [e.args for e in estimators]))

    def program(values: Sequence[Array], seed: Array, index: Array) -> Results:
        own, args = numbers.rebuild(values)
        key = replicate_key(seed, n, index)
        data = own._sample(key, n)
        runner = SingleRunner(data, backend="xla", covariance=Covariance(cov_type), rescue=rescue)
        fits = [
            estimator.fit_all(runner, design.truth, given, jax.random.fold_in(key, 2**32 - 1))
            for estimator, given in zip(estimators, args, strict=True)
        ]
        return _finish(fits, jnp)

    return program


@dataclass
class Job:
    """Runs a task. It travels to Dask workers, each of which compiles once."""

    plan: Plan
    backend: str
    reps: int
    rescue: bool = True

    def __call__(self, task: Task) -> Outcome:
        label, n = self.plan.conditions[task.condition]
        design = self.plan.designs[label]
        estimators = self.plan.estimators(label, n)
        size, run = (self._on_host if self.hosted(estimators) else self._by_xla)(
            design, estimators, n
        )
        indices = np.arange(task.start, task.stop, dtype=np.uint32)
        parts = [run(indices[i : i + size]) for i in range(0, len(indices), size)]
        results = zip(*(part.results for part in parts), strict=True)
        return parts[0]._replace(results=Results(*(np.concatenate(x, axis=1) for x in results)))

    def signature(self) -> list[str]:
        """What the study computes, to compare with a worker's copy of it."""
        n = min(self.plan.sizes)
        programs: dict[Program, None] = {}
        for label, design in self.plan.designs.items():
            traced = [e for e in self.plan.estimators(label, n) if e.can_be_traced]
            if traced:
                programs[self._program(design, traced, n)] = None
        return [program.signature() for program in programs]

    def hosted(self, estimators: Sequence[Fitter]) -> bool:
        possible = all(e.takes_batches for e in estimators)
        if self.backend == "native" and not possible:
            raise InputError(
                "These methods are not sums over rows, so they have no native kernel. Use "
                "backend='auto'."
            )
        if not all(e.can_be_traced for e in estimators):
            if self.backend != "auto" or not possible:
                raise InputError(
                    "A method here is fitted to one data set at a time, so it needs "
                    "backend='auto', and cannot share a study with a curve or a map's methods."
                )
            return True
        return possible and runs_on_host(self.backend)

    def _on_host(
        self, design: Design, estimators: Sequence[Fitter], n: int
    ) -> tuple[int, Callable[..., Any]]:
        draws = Draws(design, self.plan.seed, n)
        size = min(members_in_chunk(n, draws.columns, len(design.terms)), self.reps)
        # XLA compiles for each shape, so a short last chunk is padded if XLA has any part in it.
        pad = draws.kernel is None or any(e.compiles_for_each_size for e in estimators)
        expected_fits = self.reps * len(self.plan.conditions)

        def run(indices: np.ndarray) -> Outcome:
            batch = draws(np.resize(indices, size) if pad else indices)
            runner = BatchRunner(
                batch,
                backend=self.backend,
                covariance=Covariance(self.plan.cov_type),
                rescue=self.rescue,
                expected_fits=expected_fits,
            )
            rows: list[Fits] = []
            doubts: set[str] = set()
            fallbacks = set()
            backends = {"xla"} if draws.fallback else set()
            if draws.fallback and draws.by_row:
                fallbacks.add(f"the draw has no native translation ({draws.fallback})")
            for name, estimator in zip(self.plan.methods, estimators, strict=True):
                fits = estimator.fit_all(runner, design.truth, estimator.args)
                rows.append(fits)
                backends.add(fits.ran_on)
                doubts.update(f"In method '{name}', {doubt.message}" for doubt in fits.doubts)
                if fits.fallback:
                    fallbacks.add(f"method '{name}' has no native translation ({fits.fallback})")
            results = Results(*(x[:, : len(indices)] for x in _finish(rows, np)))
            return Outcome(results, backends, doubts, fallbacks)

        return size, run

    def device_chunk(self, design: Design, estimators: Sequence[Fitter], n: int) -> int:
        devices = jax.local_devices()
        if not all(e.takes_batches for e in estimators):
            if devices[0].platform == "cpu":
                return PROCEDURE_CHUNK * len(devices)
            return members_on_devices(design._working_bytes(n), self.reps)  # type: ignore[attr-defined]
        terms = len(design.terms)
        return members_on_devices(working_bytes(n, 4 * terms, 3 * terms), self.reps)

    def _program(self, design: Design, estimators: Sequence[Fitter], n: int) -> Program:
        """One replicate, as a function of the seed, the index and the numbers in the study."""
        numbers = Arguments.of((design, [e.args for e in estimators]))
        avals = [Aval((2,), np.uint32), Aval((), np.uint32), *numbers.avals]
        # Methods share a stage only if their numbers are equal, so that is part of the code.
        values = [e.state_of_args for e in estimators]
        code = [
            (replace(e, args=()), values.index(v)) for e, v in zip(estimators, values, strict=True)
        ]

        def compute() -> Program:
            program = replicate_program(design, estimators, n, self.plan.cov_type, self.rescue)
            return trace_program(
                "The study", lambda seed, i, *values: program(values, seed, i), avals
            )

        return remembered(
            (code, n, self.plan.cov_type, self.rescue, numbers.tree, numbers.fixed, tuple(avals)),
            compute,
        )

    def _by_xla(
        self, design: Design, estimators: Sequence[Fitter], n: int
    ) -> tuple[int, Callable[..., Any]]:
        values = Arguments.of((design, [e.args for e in estimators])).values
        devices, program = jax.local_devices(), self._program(design, estimators, n)
        size, seed = self.device_chunk(design, estimators, n), seed_words(self.plan.seed)
        # On one CPU, vmap would only push a procedure's large arrays out of the cache.
        serial = (
            len(devices) == 1 and devices[0].platform == "cpu" and not estimators[0].takes_batches
        )

        def many(values: Sequence[Array], seed: Array, indices: Array) -> Results:
            def one(index: Array) -> Results:
                return program(seed, index, *values)

            return jax.lax.map(one, indices) if serial else jax.vmap(one)(indices)

        # Compiled here, once, or every thread would compile it at once.
        example = shard(np.zeros(size, np.uint32))
        compiled = program.once(
            ("many", size, *(x.dtype for x in values)),
            lambda: jax.jit(many).lower(values, seed, example).compile(),
        )

        def run(indices: np.ndarray) -> Outcome:
            padded = compiled(values, seed, shard(np.resize(indices, size)))
            results = Results(*(np.asarray(x).swapaxes(0, 1)[:, : len(indices)] for x in padded))
            doubts = self._doubts(design, estimators, n) if indices[0] == 0 else set()
            return Outcome(results, {"xla"}, doubts, set())

        return size, run

    def _doubts(self, design: Design, estimators: Sequence[Fitter], n: int) -> set[str]:
        """The host's checks on a user's ψ, made on one data set."""
        sample = cache(lambda: design.sample(0, n))
        return {
            f"In method '{name}', {doubt.message}"
            for name, estimator in zip(self.plan.methods, estimators, strict=True)
            for doubt in estimator.doubts_on(sample)
        }
