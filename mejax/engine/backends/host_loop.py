"""Newton's loop on the host. Its step runs under NumPy, or compiled with a lane for each fit."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Literal

import jax.numpy as jnp
import numpy as np

from ..._jax import real
from ..._types import Array
from ...compiler import RowMap, attempt, switched_on
from ...tracing import Aval, Once
from .. import newton
from ..linalg import invert
from ..newton import RUNNING, State, StoppingRule, Sums

Shapes = Sequence[tuple[int, ...]]
# Given arrays for the trial points, the statuses and the flattened sums, it returns a call that
# fills the sums of each member whose status is negative.
Evaluator = Callable[[np.ndarray, np.ndarray, np.ndarray], Callable[[], None]]

MAX_COMPILED = 14  # parameters; the step's code grows with their cube
_compiling = Once()
_compiled_steps: dict[int, RowMap | None] = {}
_fits_seen: Counter[int] = Counter()


def views(store: Array, shapes: Shapes) -> list[Array]:
    """Cut the first axis into consecutive parts of these shapes. Any second axis is moved first."""
    store = store.T
    members = store.shape[:-1]
    parts = []
    start = 0
    for shape in shapes:
        stop = start + math.prod(shape)
        parts.append(store[..., start:stop].reshape(members + shape))
        start = stop
    return parts


@cache
def _shapes(parameters: int) -> tuple[Shapes, Shapes]:
    """Return the shapes of the fields of one member's `State`, and of its `Sums`."""
    state = newton.begin(np.zeros(parameters))
    square = (parameters, parameters)
    return [field.shape for field in state], [(parameters,), square, square]


def _numpy_step(state: State, sums: Sums, rule: StoppingRule) -> None:
    """Advance the members that are still running, in place."""
    is_running = state.status == RUNNING
    running: slice | np.ndarray = slice(None)
    if is_running.all():
        new = newton.advance(state, sums, rule)
    else:
        running = np.flatnonzero(is_running)
        new = newton.advance(
            State(*(field[running] for field in state)),
            Sums(*(field[running] for field in sums)),
            StoppingRule(*(field[running] for field in rule)),
        )
    # Backward, since the new `theta` may be a view of the old `trial`.
    for field, value in zip(reversed(state), reversed(new), strict=True):
        np.asarray(field)[running] = value


def _unrolled_inverse(matrix: Array) -> Array:
    """Invert by Gauss-Jordan elimination. It pivots by selection, since lanes cannot branch."""
    size = len(matrix)
    numbers = np.arange(size)[:, None]
    rows = jnp.concatenate([matrix, np.eye(size)], axis=1)
    for k in range(size):
        is_best = jnp.arange(size)[:, None] == k + jnp.argmax(abs(rows[k:, k]))
        pivot = jnp.where(is_best[k:], rows[k:], 0.0).sum(axis=0)
        rows = jnp.where(is_best & (numbers > k), rows[k], rows)
        pivot = pivot * (1 / pivot[k])
        rows = jnp.where(numbers == k, pivot, rows - rows[:, k, None] * pivot)
    return rows[:, size:]


def _compile_step(parameters: int) -> RowMap:
    """Compile `newton.advance` as a function of one row, where each row is a member."""
    state_shapes, sums_shapes = _shapes(parameters)

    def step(store: Array, totals: Array, rules: Array) -> State:
        return newton.advance(
            State(*views(store, state_shapes)),
            Sums(*views(totals, sums_shapes)),
            StoppingRule(*rules),
            partial(invert, inverter=_unrolled_inverse),
        )

    sizes = [_size(state_shapes), _size(sums_shapes), len(StoppingRule._fields)]
    return RowMap(step, [Aval((size,), float) for size in sizes], [True] * 3)


def _size(shapes: Shapes) -> int:
    return sum(map(math.prod, shapes))


def expect(parameters: int, fits: int) -> None:
    """Say that so many fits are coming, and compile the step once that would pay.

    A lone fit counts for more, since NumPy's cost is nearly all per call.
    """
    if parameters in _compiled_steps or parameters > MAX_COMPILED or real() != np.float64:
        return
    _fits_seen[parameters] += max(fits, 32)
    enough = 256 if parameters <= 6 else 30 * parameters**3
    if _fits_seen[parameters] >= enough and switched_on():
        step = _compiling.get(parameters, lambda: attempt(lambda: _compile_step(parameters)))
        _compiled_steps[parameters] = step if isinstance(step, RowMap) else None


def iterate(evaluator: Evaluator, start: Array, rule: StoppingRule) -> tuple[State, Sums]:
    """Run Newton from each row of `start`, and return the last state and sums of each member."""
    members, parameters = start.shape
    state_shapes, sums_shapes = _shapes(parameters)
    dtype = real()
    step = _compiled_steps.get(parameters) if dtype == np.float64 and switched_on() else None
    # A vector of lanes holds one element of several fits. NumPy is faster with each fit together.
    order: Literal["C", "F"] = "F" if step is None else "C"
    store = np.zeros((_size(state_shapes), members), dtype, order)
    totals = np.zeros((_size(sums_shapes), members), dtype, order)
    rules = np.empty((len(rule), members), dtype)
    for row, value in zip(rules, rule, strict=True):
        row[:] = value
    state = State(*views(store, state_shapes))
    sums = Sums(*views(totals, sums_shapes))
    trial = np.asarray(state.trial)
    status = np.asarray(state.status)
    trial[:] = start
    np.asarray(state.theta)[:] = start
    status[:] = RUNNING

    evaluate = evaluator(trial, status, totals.T)
    if step is None:
        advance: Callable[[], None] = partial(_numpy_step, state, sums, StoppingRule(*rules))
    else:
        advance = step.bind([store[None], totals[None], rules[None]], store[None])
    # Searching a short list is quicker than any call to NumPy.
    while RUNNING in (status.tolist() if members < 64 else status):
        evaluate()
        advance()
    return state, sums
