"""Newton's loop on the host. Its step runs under NumPy, or compiled with a lane for each fit."""

import math
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax import Array, real
from ..compiler import RowMap, Unsupported, attempt, switched_on
from ..tracing import Aval, lock
from . import newton
from .newton import RUNNING, Control, State, Sums
from .problem import views

MAX_COMPILED = 14  # parameters; the step's code grows with their cube
_steps: dict[int, RowMap | Unsupported] = {}
_solves: Counter[int] = Counter()


def invert(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse, and whether it can be trusted."""
    with np.errstate(all="ignore"):
        return newton.checked_inverse(np, numpy_inverse, matrix)


def numpy_inverse(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:  # one singular member must not stop the rest
        fine = np.isfinite(np.linalg.slogdet(matrix)[1])[..., None, None]
        return np.where(
            fine, np.linalg.inv(np.where(fine, matrix, np.eye(matrix.shape[-1]))), np.nan
        )


def _numpy_step(state: State, sums: Sums, rule: Control) -> None:
    running = state.status == RUNNING
    going: Any = slice(None)
    own: Any = state, sums, rule
    if not running.all():
        going = np.flatnonzero(running)
        own = [type(group)(*(x[going] for x in group)) for group in own]
    with np.errstate(all="ignore"):
        new = newton.advance(np, numpy_inverse, *own)
    # Backward, since the new `theta` may be a view of the old `trial`.
    for old, value in zip(reversed(state), reversed(new), strict=True):
        old[going] = value


@cache
def _shapes(p: int) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    return [x.shape for x in newton.begin(np, np.zeros(p))], [(p,), (p, p), (p, p)]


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


def _compile_step(p: int) -> RowMap:
    shapes = _shapes(p)

    def step(store: Array, totals: Array, rules: Array) -> State:
        state, sums = State(*views(store, shapes[0])), Sums(*views(totals, shapes[1]))
        return newton.advance(jnp, _unrolled_inverse, state, sums, Control(*rules))

    sizes = [sum(map(math.prod, group)) for group in shapes]
    return RowMap(step, [Aval((k,), float) for k in (*sizes, len(Control._fields))], [True] * 3)


def expect(parameters: int, fits: int) -> None:
    """Say that so many fits are coming, and compile the step once that would pay.

    A lone fit counts for more, since NumPy's cost is nearly all per call.
    """
    if parameters in _steps or parameters > MAX_COMPILED or real() != np.float64:
        return
    with lock:
        _solves[parameters] += max(fits, 32)
        worth = 256 if parameters <= 6 else 30 * parameters**3
        if _solves[parameters] >= worth and parameters not in _steps and switched_on():
            _steps[parameters] = attempt(lambda: _compile_step(parameters))


def iterate(
    evaluator: Callable[..., Callable[[], None]], start: np.ndarray, rule: Control
) -> tuple[State, Sums]:
    """Newton from each row of `start`. `evaluator` is like that of a `Problem`."""
    members, p = start.shape
    shapes, step = _shapes(p), _steps.get(p)
    compiled = isinstance(step, RowMap) and switched_on()
    # A vector of lanes holds one element of several fits. NumPy is faster with each fit together.
    order: Any = "C" if compiled else "F"
    store = np.zeros((sum(map(math.prod, shapes[0])), members), real(), order)
    totals = np.zeros((p + 2 * p * p, members), real(), order)
    rules = np.empty((len(rule), members), real())
    rules[0], rules[1], rules[2] = rule
    state, sums = State(*views(store, shapes[0])), Sums(*views(totals, shapes[1]))
    state.trial[:], state.theta[:], state.status[:] = start, start, RUNNING
    evaluate = evaluator(state.trial, state.status, totals.T)
    if compiled:
        assert isinstance(step, RowMap)
        advance = step.bind([store[None], totals[None], rules[None]], store[None])
    else:
        advance = partial(_numpy_step, state, sums, Control(*rules))
    while RUNNING in (state.status.tolist() if members < 64 else state.status):
        evaluate()
        advance()
    return state, sums
