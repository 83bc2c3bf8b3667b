"""Draw and fit a range of replicates, on the host with native kernels or as one XLA program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree, real
from ..designs import Design
from ..engine import sharding
from ..engine.batch import members_in_chunk
from ..engine.estimator import Estimator, HostRunner, Procedure, Runner, report_of
from ..engine.host import attempt
from ..engine.newton import Status
from ..engine.result import standard_errors
from ..engine.rows import Batch, common_shape
from ..engine.rowwise import as_tree
from ..engine.sums.native import RowMap, Unsupported, constants
from ..engine.tracing import Arguments, Aval, aval, remembered
from .plan import Plan, design_key, replicate_key, seed_words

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


def _finish(rows: Sequence[tuple[Array, Array, Array]], xp: Any) -> Results:
    """Stack the methods. No replicate counts as converged with a non-finite estimate."""
    params, se, status = (xp.stack(column) for column in zip(*rows, strict=True))
    status = xp.where(
        (status == 0) & ~xp.isfinite(params).all(-1), int(Status.NON_FINITE), status
    ).astype("int8")
    params, se = (xp.where(status[..., None] == 0, x, np.nan) for x in (params, se))
    return Results(params, se, status)


class _Draws:
    """Draws the data sets of a design's structure, natively if it can."""

    def __init__(self, design: Design) -> None:
        numbers = Arguments.of(design)
        self.kernel = None

        def row(seed: Array, n: Array, index: Array, *rest: Array) -> Tree:
            return numbers.rebuild(rest[:-1]).draw(
                jax.random.fold_in(replicate_key(seed, n, index), rest[-1])
            )

        def whole(values: Sequence[Array], seed: Array, n: int, indices: Array) -> Tree:
            return jax.lax.map(
                lambda i: numbers.rebuild(values)._sample(replicate_key(seed, n, i), n), indices
            )

        if design._independent_rows:
            avals = [
                Aval((2,), np.uint32),
                Aval((), np.uint32),
                Aval((), np.uint32),
                *map(aval, numbers.values),
            ]
            self.kernel = attempt(lambda: RowMap(row, avals, [False] * len(avals), numbered=True))
        self.by_xla = jax.jit(whole, static_argnums=2)

    def columns(self, values: Sequence[Array], seed: np.ndarray, n: int) -> int:
        if isinstance(self.kernel, RowMap):
            return self.kernel.size
        shapes = self.by_xla.eval_shape(values, seed, n, np.zeros(1, np.uint32))
        return max(sum(x.size for x in jax.tree.leaves(shapes)) // n, 1)

    def __call__(
        self, values: Sequence[Array], seed: np.ndarray, n: int, indices: np.ndarray
    ) -> Batch:
        if not isinstance(self.kernel, RowMap):
            data = self.by_xla(values, seed, n, indices)
            common_shape(data, 2)
            return Batch.of(data)
        operands = constants(
            [seed, n, indices, *values], [False, False, True, *[False] * len(values)]
        )
        batch = Batch.of(as_tree(self.kernel(operands, len(indices), n), self.kernel.shapes))
        return replace(batch, row=[aval(x) for x in jax.tree.leaves(self.kernel.shapes)])


def replicate_program(
    design: Design, estimators: Sequence[Estimator | Procedure], n: int
) -> Callable[..., Results]:
    """One replicate as a pure JAX function of (the design's and methods' numbers, seed, index)."""
    numbers = Arguments.of((design, [e.args for e in estimators]))

    def program(values: Sequence[Array], seed: Array, index: Array) -> Results:
        own, args = numbers.rebuild(values)
        key = replicate_key(seed, n, index)
        data = own._sample(key, n)
        runner = Runner(data)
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
                params, cov = report_of(estimator, fitted, design.truth)(fitted.solution)
                rows.append((params, standard_errors(cov), fitted.solution.status))
        return _finish(rows, jnp)

    return program


@dataclass
class Job:
    """Runs a task. It travels to Dask workers, each of which compiles once."""

    plan: Plan
    backend: str
    reps: int

    def __call__(self, task: Task) -> tuple[Results, str]:
        label, n = self.plan.conditions[task.condition]
        design = self.plan.designs[label]
        estimators = self.plan.estimators(design)
        size, run = (self._on_host if self.hosted(estimators) else self._by_xla)(
            design, estimators, n
        )
        indices = np.arange(task.start, task.stop, dtype=np.uint32)
        parts, backends = zip(
            *(run(indices[i : i + size]) for i in range(0, len(indices), size)), strict=True
        )
        return Results(*(np.concatenate(x, axis=1) for x in zip(*parts, strict=True))), backends[0]

    def hosted(self, estimators: Sequence[Estimator | Procedure]) -> bool:
        possible = not any(isinstance(e, Procedure) for e in estimators)
        if self.backend == "native" and not possible:
            raise InputError(
                "These methods are not sums over rows, so they have no native kernel. Use "
                "backend='auto'."
            )
        automatic = (
            self.backend == "auto" and jax.default_backend() == "cpu" and real() == np.float64
        )
        return possible and (automatic or self.backend == "native")

    def _on_host(
        self, design: Design, estimators: Sequence[Any], n: int
    ) -> tuple[int, Callable[..., Any]]:
        numbers, seed = Arguments.of(design), seed_words(self.plan.seed)
        draws = remembered(
            design_key(design),
            ("draws", numbers.fixed, tuple(map(aval, numbers.values))),
            lambda: _Draws(design),
        )
        size = min(
            members_in_chunk(n, draws.columns(numbers.values, seed, n), len(design.terms)),
            self.reps,
        )
        # XLA compiles for each shape, so a short last chunk is padded if XLA has any part in it.
        plain_start = all(not callable(e.init) or getattr(e, "after", ()) for e in estimators)
        pad = isinstance(draws.kernel, Unsupported | None) or not plain_start

        def run(indices: np.ndarray) -> tuple[Results, str]:
            batch = draws(numbers.values, seed, n, np.resize(indices, size) if pad else indices)
            runner = HostRunner(batch, self.backend, self.reps * len(self.plan.conditions))
            rows = []
            backends = set()
            for estimator in estimators:
                fitted = runner(estimator)
                params, cov = report_of(estimator, fitted, design.truth)(fitted.solution)
                rows.append((params, standard_errors(cov), fitted.solution.status))
                backends.add(fitted.backend)
            results = Results(*(x[:, : len(indices)] for x in _finish(rows, np)))
            return results, "+".join(sorted(backends))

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

    def _by_xla(
        self, design: Design, estimators: Sequence[Any], n: int
    ) -> tuple[int, Callable[..., Any]]:
        numbers, devices = Arguments.of((design, [e.args for e in estimators])), jax.local_devices()
        size, seed = self.device_chunk(design, estimators, n), seed_words(self.plan.seed)
        # On one CPU, vmap would only push a procedure's large arrays out of the cache.
        serial = (
            len(devices) == 1
            and devices[0].platform == "cpu"
            and isinstance(estimators[0], Procedure)
        )

        def compile_() -> Any:
            program = replicate_program(design, estimators, n)

            def many(values: Sequence[Array], seed: Array, indices: Array) -> Results:
                one = partial(program, values, seed)
                return jax.lax.map(one, indices) if serial else jax.vmap(one)(indices)

            # Compiled here, under the lock, or every thread would compile it at once.
            return (
                jax.jit(many)
                .lower(numbers.values, seed, sharding.shard(np.zeros(size, np.uint32), devices))
                .compile()
            )

        code = [
            (e.run, e.prepare)
            if isinstance(e, Procedure)
            else (getattr(e, "parent", None) or e, e.report)
            for e in estimators
        ]
        users = [
            (e.psi, e.init) for e in estimators if isinstance(e, Estimator) and callable(e.init)
        ]
        users += [(e.psi, None) for e in estimators if isinstance(e, Estimator)]
        compiled = remembered(
            (design_key(design), *code, *users),
            (n, size, numbers.tree, numbers.fixed, tuple(map(aval, numbers.values))),
            compile_,
        )

        def run(indices: np.ndarray) -> tuple[Results, str]:
            results = compiled(
                numbers.values, seed, sharding.shard(np.resize(indices, size), devices)
            )
            return Results(
                *(np.asarray(x).swapaxes(0, 1)[:, : len(indices)] for x in results)
            ), "xla"

        return size, run
