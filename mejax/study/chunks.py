"""Draw and fit a range of replicates, on the host with native kernels or as one XLA program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, real
from ..compiler import switched_on
from ..designs import Design
from ..engine import jumps, sharding
from ..engine.equations import Coupled
from ..engine.estimator import Estimator, OneByOne, Procedure, Staged
from ..engine.newton import Status
from ..engine.result import standard_errors
from ..engine.rows import Batch, members_in_chunk
from ..engine.runner import HostRunner, Runner
from ..engine.settings import USUAL, Settings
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


def _finish(rows: Sequence[tuple[Array, Array, Array]], xp: Any) -> Results:
    """Stack the methods. No replicate counts as converged with a non-finite estimate."""
    params, se, status = (xp.stack(column) for column in zip(*rows, strict=True))
    status = xp.where(
        (status == 0) & ~xp.isfinite(params).all(-1), int(Status.NON_FINITE), status
    ).astype("int8")
    params, se = (xp.where(status[..., None] == 0, x, np.nan) for x in (params, se))
    return Results(params, se, status)


def replicate_program(
    design: Design, estimators: Sequence[Estimator | Procedure], n: int, settings: Settings = USUAL
) -> Callable[..., Results]:
    """One replicate as a pure JAX function of (the design's and methods' numbers, seed, index)."""
    numbers = Arguments.of((design, [e.args for e in estimators]))

    def program(values: Sequence[Array], seed: Array, index: Array) -> Results:
        own, args = numbers.rebuild(values)
        key = replicate_key(seed, n, index)
        data = own._sample(key, n)
        runner = Runner(data, settings=settings)
        rows = []
        prepared = cache(lambda prepare: prepare(data) if prepare else data)
        for estimator, given in zip(estimators, args, strict=True):
            if isinstance(estimator, Procedure):
                rows.append(
                    estimator.run(
                        prepared(estimator.prepare), jax.random.fold_in(key, 2**32 - 1), *given
                    )
                )
            else:
                fitted = runner(estimator, given)
                params, _, cov = estimator._compared(fitted, design.truth, given)
                rows.append((params, standard_errors(cov), fitted.solution.status))
        return _finish(rows, jnp)

    return program


def _one_by_one(estimator: OneByOne, batch: Batch) -> tuple[Array, ...]:
    data = batch.data
    each = [estimator.psi(jax.tree.map(itemgetter(i), data)) for i in range(batch.members)]
    return tuple(map(np.array, zip(*each, strict=True)))


@dataclass
class Job:
    """Runs a task. It travels to Dask workers, each of which compiles once."""

    plan: Plan
    backend: str
    reps: int
    rescue: bool = True

    @property
    def settings(self) -> Settings:
        return Settings(rescue=self.rescue, cov_type=self.plan.cov_type)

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
            traced = [e for e in self.plan.estimators(label, n) if not isinstance(e, OneByOne)]
            if traced:
                programs[self._program(design, traced, n)] = None
        return [program.signature() for program in programs]

    def hosted(self, estimators: Sequence[Estimator | Procedure]) -> bool:
        possible = not any(isinstance(e, Procedure) for e in estimators)
        if self.backend == "native" and not possible:
            raise InputError(
                "These methods are not sums over rows, so they have no native kernel. Use "
                "backend='auto'."
            )
        if any(isinstance(e, OneByOne) for e in estimators):
            if self.backend != "auto" or not possible:
                raise InputError(
                    "A method here is fitted to one data set at a time, so it needs "
                    "backend='auto', and cannot share a study with a curve or a map's methods."
                )
            return True
        automatic = (
            self.backend == "auto" and jax.default_backend() == "cpu" and real() == np.float64
        )
        return possible and (automatic or self.backend == "native")

    def _on_host(
        self, design: Design, estimators: Sequence[Any], n: int
    ) -> tuple[int, Callable[..., Any]]:
        draws = Draws(design, self.plan.seed, n)
        size = min(members_in_chunk(n, draws.columns, len(design.terms)), self.reps)
        # XLA compiles for each shape, so a short last chunk is padded if XLA has any part in it.
        plain_start = all(not callable(e.init) or e._after for e in estimators)
        coupled = any(isinstance(e.psi, Coupled) for e in estimators)
        pad = draws.kernel is None or not plain_start or coupled
        fits = self.reps * len(self.plan.conditions)

        def run(indices: np.ndarray) -> Outcome:
            batch = draws(np.resize(indices, size) if pad else indices)
            runner = HostRunner(batch, self.backend, fits, settings=self.settings)
            rows: list[Any] = []
            doubts: set[str] = set()
            fallbacks = set()
            backends = {"xla"} if draws.fallback else set()
            if draws.fallback and draws.by_row:
                fallbacks.add(f"the draw has no native translation ({draws.fallback})")
            for name, estimator in zip(self.plan.methods, estimators, strict=True):
                if isinstance(estimator, OneByOne):
                    rows.append(_one_by_one(estimator, batch))
                    backends.add(estimator.backend if switched_on() else "xla")
                    continue
                fitted = runner(estimator)
                params, _, cov = estimator._compared(fitted, design.truth)
                rows.append((params, standard_errors(cov), fitted.solution.status))
                backends.add(fitted.backend)
                doubts.update(f"In method '{name}', {x}" for x in estimator._doubts(fitted))
                if fitted.problem and fitted.problem.fallback and not fitted.psi.coupled:
                    fallbacks.add(
                        f"method '{name}' has no native translation ({fitted.problem.fallback})"
                    )
            results = Results(*(x[:, : len(indices)] for x in _finish(rows, np)))
            return Outcome(results, backends, doubts, fallbacks)

        return size, run

    def device_chunk(self, design: Design, estimators: Sequence[Any], n: int) -> int:
        devices = jax.local_devices()
        if any(isinstance(e, Procedure) for e in estimators):
            if devices[0].platform == "cpu":
                return PROCEDURE_CHUNK * len(devices)
            return sharding.chunk_size(design._working_bytes(n), self.reps, devices)  # type: ignore[attr-defined]
        terms = len(design.terms)
        return sharding.chunk_size(
            sharding.working_bytes(n, 4 * terms, 3 * terms), self.reps, devices
        )

    def _program(self, design: Design, estimators: Sequence[Any], n: int) -> Program:
        """One replicate, as a function of the seed, the index and the numbers in the study."""
        numbers = Arguments.of((design, [e.args for e in estimators]))
        avals = [Aval((2,), np.uint32), Aval((), np.uint32), *numbers.avals]
        # Methods share a stage only if their numbers are equal, so that is part of the code.
        values = [getattr(e, "values", None) for e in estimators]
        code = [
            (replace(e, args=()), values.index(v)) for e, v in zip(estimators, values, strict=True)
        ]

        def compute() -> Program:
            program = replicate_program(design, estimators, n, self.settings)
            return trace_program(
                "The study", lambda seed, i, *values: program(values, seed, i), avals
            )

        return remembered(
            (code, n, self.settings, numbers.tree, numbers.fixed, tuple(avals)), compute
        )

    def _by_xla(
        self, design: Design, estimators: Sequence[Any], n: int
    ) -> tuple[int, Callable[..., Any]]:
        values = Arguments.of((design, [e.args for e in estimators])).values
        devices, program = jax.local_devices(), self._program(design, estimators, n)
        size, seed = self.device_chunk(design, estimators, n), seed_words(self.plan.seed)
        # On one CPU, vmap would only push a procedure's large arrays out of the cache.
        serial = (
            len(devices) == 1
            and devices[0].platform == "cpu"
            and isinstance(estimators[0], Procedure)
        )

        def many(values: Sequence[Array], seed: Array, indices: Array) -> Results:
            def one(index: Array) -> Results:
                return program(seed, index, *values)

            return jax.lax.map(one, indices) if serial else jax.vmap(one)(indices)

        # Compiled here, under the lock, or every thread would compile it at once.
        example = sharding.shard(np.zeros(size, np.uint32), devices)
        compiled = program.once(
            ("many", size, *(x.dtype for x in values)),
            lambda: jax.jit(many).lower(values, seed, example).compile(),
        )

        def run(indices: np.ndarray) -> Outcome:
            padded = compiled(values, seed, sharding.shard(np.resize(indices, size), devices))
            results = Results(*(np.asarray(x).swapaxes(0, 1)[:, : len(indices)] for x in padded))
            doubts = self._doubts(design, estimators, n) if indices[0] == 0 else set()
            return Outcome(results, {"xla"}, doubts, set())

        return size, run

    def _doubts(self, design: Design, estimators: Sequence[Any], n: int) -> set[str]:
        """The host's checks on a user's ψ, made on one data set."""
        doubts: set[str] = set()
        for name, estimator in zip(self.plan.methods, estimators, strict=True):
            if isinstance(estimator, Estimator) and not isinstance(estimator, Staged):
                data = design.sample(0, n)
                if jumps.suspect(Runner(data).equations(estimator)):
                    fitted = HostRunner(Batch.single(data))(estimator)
                    doubts.update(f"In method '{name}', {doubt}" for doubt in fitted.doubts())
        return doubts
