"""Fit many data sets at once: `estimate_batch`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, warn
from .._jax import Array, Tree, traced, unmasked
from ..tracing import Arguments, one_call
from . import jumps, sharding
from .equations import Equations, trace
from .layout import Layout, as_arrays
from .problem import Problem, operands
from .result import Estimate, Solution, standard_errors
from .rows import (
    Batch,
    by_length,
    checked_weights,
    cluster_codes,
    common_shape,
    members_in_task,
    numeric_tree,
)
from .settings import Limits, Settings
from .single import estimate, on_host, solve_members
from .transformable import solver
from .workers import run_tasks, thread_count


@dataclass
class _Chunk:
    data: Tree  # (members, rows, ...)
    weights: np.ndarray | None
    cluster: np.ndarray | None


@dataclass
class _Job:
    """Fits one chunk. It travels to Dask workers, so it holds ψ itself and not its trace."""

    psi: Any
    init: Tree
    args: tuple[Any, ...]
    shared: dict[str, Any] | None
    limits: Limits
    settings: Settings
    backend: str
    fits: int
    example: _Chunk  # one row, for its types

    def prepare(self, chunk: _Chunk) -> tuple[Equations, Batch, list[Array]]:
        data = chunk.data
        if self.shared:
            rows = jax.tree.leaves(data)[0].shape[1]
            data = {**data, **jax.tree.map(lambda x: x[:, :rows], self.shared)}
        batch = Batch.of(data, chunk.weights, self.settings.frequency)
        args = Arguments.given(self.args)
        psi = trace(
            self.psi, Layout.of(self.init), batch.tree, batch.row, args, args.avals, batch.n
        )
        return psi, batch, args.values

    def signature(self) -> list[str]:
        return [self.prepare(self.example)[0].program.signature()]

    def __call__(self, chunk: _Chunk) -> tuple[Solution, str]:
        psi, batch, args = self.prepare(chunk)
        start = psi.layout.flatten(self.init)[None]
        if on_host(self.backend):
            problem = Problem(psi, batch, args, backend=self.backend)
            solution = solve_members(
                problem, start, self.settings, self.limits, chunk.cluster, self.fits
            )
            return solution, problem.backend
        devices, members = jax.local_devices(), batch.members
        x, axes = operands(batch, args, [False] * len(args))
        padded = np.arange(-(-members // len(devices)) * len(devices)) % members

        def place(leaf: Array, axis: int | None = 0) -> Array:
            return leaf if axis is None else sharding.shard(leaf[padded % len(leaf)], devices)

        x = x._replace(
            rows=list(map(place, x.rows, axes.rows)), weights=place(x.weights, axes.weights)
        )
        cluster = None if chunk.cluster is None else place(chunk.cluster)
        solve = psi.once(
            ("batch", repr(axes), self.settings),
            lambda: jax.jit(jax.vmap(solver(psi, self.settings), (0, axes, 0, None))),
        )
        solution = solve(place(start), x, cluster, self.limits)
        return jax.tree.map(lambda y: np.asarray(y)[:members], solution), "xla"


class _Stacked:
    """Data sets of one length, as arrays of shape (batch, rows, ...)."""

    def __init__(self, data: Any, weights: Any, cluster: Any) -> None:
        self.data = jax.tree.map(np.asarray, numeric_tree(data))
        members, n = common_shape(self.data, 2)
        self.lengths = np.full(members, n)
        weights = checked_weights(weights, [(members, n), (n,)])
        self.weights = None if weights is None else np.broadcast_to(weights, (members, n))
        self.cluster = None
        if cluster is not None:
            labels = np.asarray(unmasked("cluster", cluster))
            if labels.shape not in ((members, n), (n,)):
                raise InputError(
                    f"cluster has shape {labels.shape}, but the data need {(members, n)} or {(n,)}."
                )
            self.cluster = np.broadcast_to(
                [cluster_codes(x, n) for x in np.atleast_2d(labels)], (members, n)
            )

    def take(self, members: np.ndarray) -> _Chunk:
        part = slice(members[0], members[-1] + 1)
        return _Chunk(*jax.tree.map(lambda x: x[part], (self.data, self.weights, self.cluster)))


class _Ragged:
    """A list of data sets. A chunk pads its members to one length, with rows of zero weight."""

    def __init__(self, data: list[Any], weights: Any, cluster: Any) -> None:
        self.data = [numeric_tree(one) for one in data]
        self.lengths = np.array([common_shape(one, 1)[0] for one in self.data])
        if len({str(jax.tree.map(lambda x: x.shape[1:], one)) for one in self.data}) > 1:
            raise InputError("Every data set in the list must have the same columns.")
        for name, value in (("weights", weights), ("cluster", cluster)):
            if value is not None and len(value) != len(data):
                raise InputError(
                    f"{name} must be a list with an array for each of the {len(data)} data sets."
                )
        self.weights = [
            np.ones(n) if weights is None else checked_weights(weights[i], [(n,)])
            for i, n in enumerate(self.lengths)
        ]
        self.cluster = None if cluster is None else list(map(cluster_codes, cluster, self.lengths))

    def take(self, members: np.ndarray) -> _Chunk:
        n = self.lengths[members].max()

        def stack(*arrays: Array) -> np.ndarray:
            return np.stack(
                [np.take(np.asarray(x), np.arange(n), axis=0, mode="clip") for x in arrays]
            )

        present = np.arange(n) < self.lengths[members, None]
        return _Chunk(
            jax.tree.map(stack, *(self.data[i] for i in members)),
            stack(*(self.weights[i] for i in members)) * present,
            None if self.cluster is None else stack(*(self.cluster[i] for i in members)),
        )


def _shared_columns(shared: Any, first: _Chunk, lengths: np.ndarray) -> dict[str, Any] | None:
    if shared is None:
        return None
    shared = numeric_tree(shared)
    if (
        not isinstance(shared, dict)
        or not isinstance(first.data, dict)
        or shared.keys() & first.data.keys()
    ):
        raise InputError("With shared=, both it and the data must be dicts, with no key in common.")
    if (lengths != common_shape(shared, 1)[0]).any():
        raise InputError(
            f"shared has {common_shape(shared, 1)[0]} rows, so every data set must have as many."
        )
    # Laid out by column once, so that no chunk copies it again.
    return jax.tree.map(
        lambda x: np.moveaxis(np.ascontiguousarray(np.moveaxis(x, 0, -1)), -1, 0)[None], shared
    )


@one_call()
def estimate_batch(
    psi: Callable[..., Any],
    init: Tree,
    data: Any,
    *,
    args: tuple[Any, ...] = (),
    weights: Any = None,
    cluster: Any = None,
    shared: Any = None,
    tol: float = 1e-8,
    max_steps: int = 100,
    weight_type: str = "sampling",
    backend: str = "auto",
    workers: int | None = None,
    client: Any = None,
    cov_type: str = "HC0",
) -> Estimate:
    """`estimate` for each of many data sets, on all cores or devices. Each fails alone.

    Args:
        data: A pytree of arrays of shape (batch, rows, ...), or a list of data sets of any lengths.
        weights: Of shape (batch, rows) or (rows,); for a list of data sets, a list. So too
            `cluster`.
        shared: A dict of columns of shape (rows, ...) that every member has. They are not copied.
        workers: The number of threads; by default, one for each core.
        client: A Dask client on which to run the chunks.

    The other arguments are as in `estimate`, and are the same for every member.
    """
    limits, settings = Limits.of(tol, max_steps), Settings.of(weight_type, cov_type)
    init = as_arrays(init)
    threads = thread_count(workers)

    def under_transformation() -> Estimate:
        def fit(one: Tree, weights: Array, cluster: Array) -> Estimate:
            return estimate(
                psi,
                init,
                {**one, **shared} if shared else one,
                args=args,
                weights=weights,
                cluster=cluster,
                tol=tol,
                max_steps=max_steps,
                weight_type=weight_type,
                backend=backend,
                cov_type=cov_type,
            )

        if isinstance(data, list):
            each = ([None] * len(data) if x is None else x for x in (weights, cluster))
            return jax.tree.map(lambda *x: jnp.stack(x), *map(fit, data, *each))
        axes = [0 if np.ndim(x) == 2 else None for x in (weights, cluster)]
        return jax.vmap(fit, (0, *axes))(data, weights, cluster)

    if traced(init, data, args, weights, cluster, shared, tol, max_steps):
        return under_transformation()
    if isinstance(data, list) and not data:
        raise InputError("The list of data sets is empty.")
    source = (_Ragged if isinstance(data, list) else _Stacked)(data, weights, cluster)
    first, members = source.take(np.array([0])), len(source.lengths)
    job = _Job(
        psi=psi,
        init=jax.tree.map(np.asarray, init),
        args=args,
        shared=_shared_columns(shared, first, source.lengths),
        limits=limits,
        settings=settings,
        backend=backend,
        fits=members,
        example=_Chunk(jax.tree.map(lambda x: x[:, :1], first.data), None, None),
    )
    equations, batch, values = job.prepare(first)
    if equations.captured:
        return under_transformation()
    p, columns = equations.layout.size, sum(x[0, 0].size for x in jax.tree.leaves(first.data))
    hosted = on_host(backend)
    native = hosted and not Problem(equations, batch, values, backend=backend).fallback

    def size(n: int) -> int:
        if native:
            return members_in_task(members, n, columns, p, threads)
        return sharding.chunk_size(
            sharding.working_bytes(n, columns, p), members, jax.local_devices()
        )

    groups = list(by_length(source.lengths, size))
    results = dict(run_tasks(job, map(source.take, groups), threads if hosted else 1, client))
    restore = np.argsort(np.concatenate(groups))
    solution = jax.tree.map(
        lambda *x: np.concatenate(x)[restore], *(results[i][0] for i in range(len(groups)))
    )
    if jumps.suspect(equations):
        member = np.argmax(solution.status == 0)
        rows = [leaf[0] for leaf in job.prepare(source.take(np.array([member])))[1].leaves]
        se = standard_errors(solution.cov[member])
        for message in jumps.doubts(equations, solution.last[member], se, rows, values):
            warn(message)
    return Estimate._of(solution, equations.layout, results[0][1])
