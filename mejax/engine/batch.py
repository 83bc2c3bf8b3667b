"""Fit many data sets at once: `estimate_batch`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree, cores, traced
from . import host, sharding
from .layout import Layout, as_arrays
from .result import Estimate, Solution
from .rows import Batch, checked_weights, cluster_codes, common_shape, numeric_tree
from .single import as_arguments, check_controls, estimate, is_frequency, on_host, xla_solver
from .tracing import Equations, aval, trace
from .workers import run_tasks, thread_count

# Enough that a chunk's work outweighs Python's cost for it. The kernels prefetch what cache drops.
CHUNK_BYTES, ALL_CHUNKS_BYTES = 2**26, 2**29


def members_in_chunk(rows: int, columns: int, parameters: int) -> int:
    room = min(CHUNK_BYTES, ALL_CHUNKS_BYTES // cores())
    return min(max(room // (8 * (rows * columns + 8 * parameters**2)), 1), 1024)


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
    controls: tuple[float, int]
    frequency: bool
    backend: str
    fits: int

    def prepare(self, chunk: _Chunk) -> tuple[Equations, Batch, list[Array]]:
        batch = Batch.of(
            {**chunk.data, **self.shared} if self.shared else chunk.data,
            chunk.weights,
            self.frequency,
        )
        args = as_arguments(self.args)
        avals = [aval(x) for x in args.values]
        return (
            trace(self.psi, Layout.of(self.init), batch.tree, batch.row, args, avals, batch.n),
            batch,
            args.values,
        )

    def __call__(self, chunk: _Chunk) -> tuple[Solution, str]:
        psi, batch, args = self.prepare(chunk)
        start = psi.layout.flatten(self.init)[None]
        if on_host(psi, self.backend):
            problem = host.Problem(psi, batch, args, backend=self.backend)
            solution = problem.solve(start, *self.controls, fits=self.fits)
            return (
                solution if chunk.cluster is None else problem.clustered(solution, chunk.cluster)
            ), problem.backend
        devices, members = jax.local_devices(), batch.members
        x, axes = host.operands(batch, args, [False] * len(args))
        padded = np.arange(-(-members // len(devices)) * len(devices)) % members

        def place(leaf: Array, axis: int | None = 0) -> Array:
            return leaf if axis is None else sharding.shard(leaf[padded % len(leaf)], devices)

        x = x._replace(
            rows=list(map(place, x.rows, axes.rows)), weights=place(x.weights, axes.weights)
        )
        cluster = None if chunk.cluster is None else place(chunk.cluster)
        solver = psi.once(
            ("batch", repr(axes), self.frequency),
            lambda: jax.jit(jax.vmap(xla_solver(psi, self.frequency), (0, axes, 0, None, None))),
        )
        return jax.tree.map(
            lambda y: np.asarray(y)[:members], solver(place(start), x, cluster, *self.controls)
        ), "xla"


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
            labels = np.asarray(cluster)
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


def by_length(lengths: np.ndarray, size: Callable[[int], int]) -> Iterator[np.ndarray]:
    """Groups of members, longest first, in which padding at most doubles the work."""
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        group = order[: size(int(lengths[order[0]]))]
        group = group[2 * lengths[group] + 64 >= lengths[group[0]]]
        yield group
        order = order[len(group) :]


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
    check_controls(tol, max_steps)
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
        psi,
        jax.tree.map(np.asarray, init),
        args,
        _shared_columns(shared, first, source.lengths),
        (tol, max_steps),
        is_frequency(weight_type),
        backend,
        members,
    )
    equations, batch, values = job.prepare(first)
    if equations.captured:
        return under_transformation()
    p, columns = equations.layout.size, sum(x[0, 0].size for x in jax.tree.leaves(first.data))
    hosted = on_host(equations, backend)
    native = hosted and host.Problem(equations, batch, values, backend=backend).backend == "native"

    def size(n: int) -> int:
        if native:
            share = max(-(-members // (2 * threads)), 2**17 // n)
            return min(members_in_chunk(n, columns, p), share)
        return sharding.chunk_size(
            sharding.working_bytes(n, columns, p), members, jax.local_devices()
        )

    groups = list(by_length(source.lengths, size))
    results = dict(run_tasks(job, map(source.take, groups), threads if hosted else 1, client))
    restore = np.argsort(np.concatenate(groups))
    solution = jax.tree.map(
        lambda *x: np.concatenate(x)[restore], *(results[i][0] for i in range(len(groups)))
    )
    return Estimate._of(solution, equations.layout, results[0][1])
