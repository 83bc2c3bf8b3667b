"""Newton for concrete data on a CPU: a short Python loop around compiled kernels.

Nothing here is compiled for a particular number of rows or members, so one translation of ψ
serves every data set. The kernels release the GIL, so threads can each run a batch.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, real
from . import newton
from .newton import RUNNING, Control, State, Sums
from .result import Solution
from .rows import Batch
from .sums import xla
from .sums.native import RowMap, RowSums, Unsupported, constants
from .tracing import Aval, Equations, lock


def _compiles_step(parameters: int, fits: int) -> bool:
    """Whether to compile the step too, with a lane for each fit. Its code grows with the cube."""
    return (
        parameters <= 14
        and fits >= (256 if parameters <= 6 else 30 * parameters**3)
        and real() == np.float64
    )


class Problem:
    """Equations with their data and arguments. `batched` says which arguments vary by member."""

    def __init__(
        self,
        psi: Equations,
        batch: Batch,
        args: Sequence[Array],
        batched: Sequence[bool] | None = None,
        backend: str = "auto",
    ) -> None:
        self.psi, self.batch, self.args = psi, batch, list(args)
        self.batched = list(batched or [False] * len(args))
        self.members = max(
            [batch.members, *(len(x) for x, b in zip(args, self.batched, strict=True) if b)]
        )
        kind = (batch.weights is not None, batch.frequency)
        kernel = psi.once(("sums", kind), lambda: attempt(lambda: RowSums(psi, *kind)))
        if isinstance(kernel, Unsupported) and backend == "native":
            raise InputError(
                f"psi has no native translation ({kernel}). Use backend='auto' or 'xla'."
            )
        self._kernel = None if isinstance(kernel, Unsupported) else kernel
        self.backend = "xla" if self._kernel is None else "native"

    def solve(
        self,
        start: np.ndarray,
        tol: float = 1e-8,
        max_steps: int = 100,
        linear: bool = False,
        fits: int = 1,
    ) -> Solution:
        """Newton from `start`, of shape (members or 1, parameters). `fits` counts the whole job."""
        p, members = self.psi.layout.size, max(self.members, len(start))
        count = np.broadcast_to(self.batch.counts, members)
        rule = newton.control(np, tol, max_steps, count, real(), linear)
        # Element by member, so that a vector of lanes holds the same element of several fits.
        shapes = _shapes(p)
        store = np.zeros((sum(map(math.prod, shapes[0])), members), real())
        totals = np.zeros((p + 2 * p * p, members), real())
        state, sums = State(*_views(store, shapes[0])), Sums(*_views(totals, shapes[1]))
        state.trial[:], state.theta[:], state.status[:] = start, start, RUNNING
        evaluate = self._evaluator(state.trial, state.status, totals.T)
        if _compiles_step(p, fits):
            rules = np.stack(np.broadcast_arrays(*rule))
            with lock:
                advance = _native_step(p).bind(
                    [store[None], totals[None], rules[None]], store[None]
                )
        else:
            advance = lambda: _numpy_step(state, sums, rule)  # noqa: E731
        while state.status.min() == RUNNING:
            evaluate()
            advance()
        last = np.where(state.status[:, None] == 0, state.trial, state.theta)
        return Solution(
            last,
            state.cov,
            last,
            state.status.astype(np.int8),
            state.steps,
            sums.jacobian,
            sums.meat,
            count,
        ).masked()

    def sums(self, theta: np.ndarray) -> Sums:
        p, q, members = self.psi.layout.size, self.psi.count, max(self.members, len(theta))
        totals = np.zeros((q + q * p + q * q, members), real())
        self._evaluator(np.broadcast_to(theta, (members, p)), np.full(members, -1.0), totals.T)()
        return Sums(*_views(totals, [(q,), (q, p), (q, q)]))

    def values(self, theta: np.ndarray) -> np.ndarray:
        """Weighted ψ at every row, of shape (members, equations, rows)."""
        psi, weights, members = self.psi, self.batch.weights, max(self.members, len(theta))
        if self._kernel is None:
            rows = np.asarray(
                self._by_xla("values", xla.values)(
                    np.broadcast_to(theta, (members, theta.shape[1]))
                )
            ).mT
        else:
            k = len(psi.row)
            kernel = psi.once(
                "values",
                lambda: RowMap(
                    lambda theta, *rest: psi(theta, rest[:k], rest[k:]),
                    [Aval((psi.layout.size,), float), *psi.row, *psi.args],
                    [False, *[True] * k, *[False] * len(psi.args)],
                ),
            )
            rows = kernel(
                [theta, *self.batch.columns, *constants(self.args, self.batched)],
                members,
                self.batch.n,
            )
        return (
            rows
            if weights is None
            else np.where(weights[:, None] != 0, rows, 0.0) * weights[:, None]
        )

    def clustered(self, solution: Solution, cluster: np.ndarray) -> Solution:
        """The solution with its meat summed within clusters. `cluster` is (members or 1, rows)."""
        rows = self.values(solution.last)
        codes = np.broadcast_to(cluster, (len(rows), self.batch.n))
        totals = (
            np.stack([np.bincount(c, x) for x in member])
            for c, member in zip(codes, rows, strict=True)
        )
        with np.errstate(all="ignore"):
            meat = np.stack([t @ t.T for t in totals])
            inverse = invert(solution.jacobian)[0]
            return solution._replace(meat=meat, cov=inverse @ meat @ inverse.mT).masked()

    def _evaluator(
        self, theta: np.ndarray, status: np.ndarray, out: np.ndarray
    ) -> Callable[[], None]:
        batch = self.batch
        if self._kernel is not None:
            weights = (
                []
                if batch.weights is None
                else [np.ascontiguousarray(batch.weights, float)[:, None]]
            )
            operands = [theta, *batch.columns, *constants(self.args, self.batched), *weights]
            return self._kernel.bind(operands, status[:, None], out, batch.n)

        def flat(
            psi: Equations, at: Array, x: xla.Operands, frequency: bool = batch.frequency
        ) -> Array:
            return jnp.concatenate([part.ravel() for part in xla.sums(psi, at, x, frequency)])

        compiled = self._by_xla(("flat", batch.frequency), flat)

        def evaluate() -> None:
            out[status < 0] = np.asarray(compiled(theta.copy()))[status < 0]

        return evaluate

    def _by_xla(self, name: Any, function: Callable[..., Array]) -> Callable[[np.ndarray], Array]:
        psi = self.psi
        x, axes = self.operands()
        compiled = psi.once(
            (name, repr(axes)),
            lambda: jax.jit(jax.vmap(lambda at, x: function(psi, at, x), (0, axes))),
        )
        x = jax.device_put(x)
        return lambda theta: compiled(theta, x)

    def operands(self) -> tuple[xla.Operands, xla.Operands]:
        return operands(self.batch, self.args, self.batched)


def operands(
    batch: Batch, args: Sequence[Array], batched: Sequence[bool]
) -> tuple[xla.Operands, xla.Operands]:
    """A batch as XLA's operands, with the axes over which to `vmap` them."""
    own = (batch.leaves, batch.weights)
    rows, weights = jax.tree.map(lambda x: x if len(x) > 1 else x[0], own)
    row_axes, weight_axis = jax.tree.map(lambda x: 0 if len(x) > 1 else None, own)
    axes: Any = [0 if b else None for b in batched]
    return xla.Operands(rows, list(args), weights), xla.Operands(row_axes, axes, weight_axis)


def attempt(build: Callable[[], Any]) -> Any:
    try:
        return build()
    except Unsupported as reason:
        return reason.with_traceback(None)


def invert(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        return newton.checked_inverse(np, _numpy_inverse, matrix)


def _numpy_inverse(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:  # one singular member must not stop the rest
        fine = np.isfinite(np.linalg.slogdet(matrix)[1])[..., None, None]
        return np.where(
            fine, np.linalg.inv(np.where(fine, matrix, np.eye(matrix.shape[-1]))), np.nan
        )


def _numpy_step(state: State, sums: Sums, rule: Control) -> None:
    going = np.flatnonzero(state.status == RUNNING)
    with np.errstate(all="ignore"):
        new = newton.advance(
            np,
            _numpy_inverse,
            State(*(x[going] for x in state)),
            Sums(*(x[going] for x in sums)),
            rule._replace(tolerance=rule.tolerance[going]),
        )
    for old, value in zip(state, new, strict=True):
        old[going] = value


@cache
def _shapes(p: int) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    return [x.shape for x in newton.begin(np, np.zeros(p))], [(p,), (p, p), (p, p)]


def _views(store: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Consecutive parts of the first axis, each reshaped, with any second axis moved first."""
    views, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        views.append(store[start:stop].T.reshape((*store.shape[1:], *shape)))
        start = stop
    return views


def _unrolled_inverse(matrix: Array) -> Array:
    """Gauss-Jordan elimination that pivots by selection, since lanes cannot branch apart."""
    size = len(matrix)
    rows = jnp.concatenate([matrix, np.eye(size)], axis=1)
    for k in range(size):
        here = np.arange(size)[:, None] == k
        best = jnp.arange(size)[:, None] == k + jnp.argmax(abs(rows[k:, k]))
        pivot = jnp.where(best[k:], rows[k:], 0.0).sum(axis=0)
        rows = jnp.where(best & (np.arange(size)[:, None] > k), rows[k], rows)
        pivot = pivot * (1 / pivot[k])
        rows = jnp.where(here, pivot, rows - rows[:, k, None] * pivot)
    return rows[:, size:]


@cache
def _native_step(p: int) -> RowMap:
    shapes = _shapes(p)

    def step(store: Array, totals: Array, rules: Array) -> State:
        state, sums = State(*_views(store, shapes[0])), Sums(*_views(totals, shapes[1]))
        return newton.advance(jnp, _unrolled_inverse, state, sums, Control(*rules))

    sizes = [sum(map(math.prod, group)) for group in shapes]
    return RowMap(step, [Aval((k,), float) for k in (*sizes, len(Control._fields))], [True] * 3)
