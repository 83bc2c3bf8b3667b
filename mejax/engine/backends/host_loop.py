"""Newton's loop on the host. If its pass and its step are both kernels, it is one native call."""

from collections.abc import Callable

import numpy as np

from ..._jax import real
from ..._types import Array
from ...compiler import Repetition, repeat
from ...parallel import stop_if_abandoned
from .. import approach
from ..newton import RUNNING, State, StoppingRule, Sums
from .host_steps import Step, approach_step, newton_step

# Given arrays for the trial points, the statuses and the flattened sums, it returns a call that
# fills the sums of each member whose status is negative.
Evaluator = Callable[[np.ndarray, np.ndarray, np.ndarray], Callable[[], None]]


def iterate(
    evaluator: Evaluator, start: Array, rule: StoppingRule, rough: Evaluator | None = None
) -> tuple[State, Sums]:
    """Run Newton from each row of `start`, and return the last state and sums of each member.

    If `rough` gives the sums of `approach`, each member first approaches its root with those.
    """
    members, parameters = start.shape
    step = newton_step(parameters)
    first_step = None if rough is None else approach_step(parameters)
    approach_size = 0 if first_step is None else first_step.state.size
    store = _zeros(step, approach_size + step.state.size + step.rule.size, members)
    newton_store = store[approach_size : -step.rule.size]
    rules = store[-step.rule.size :]
    totals = _zeros(step, step.sums.size, members)
    state = step.state.of(newton_store)
    newton_loop = Repetition(
        flags=state.status,
        over_rows=evaluator(state.trial, state.status, totals.T),
        over_members=_bound(step, newton_store, totals, rules, out=newton_store),
    )
    state.trial[:] = start
    state.theta[:] = start
    state.status[:] = RUNNING
    for row, value in zip(rules, rule, strict=True):
        row[:] = value
    if rough is None or first_step is None:
        repeat([newton_loop], stop_if_abandoned)
        return state, step.sums.of(totals)

    at_start = store[approach_size:].copy()
    path = first_step.state.of(store[:approach_size])
    for field, value in zip(path, approach.begin(start), strict=True):
        field[:] = value
    rough_totals = _zeros(step, first_step.sums.size, members)
    given_rules = at_start[-step.rule.size :]
    approach_loop = Repetition(
        flags=path.status,
        over_rows=rough(path.trial, path.status, rough_totals.T),
        over_members=_bound(first_step, store[:approach_size], rough_totals, given_rules, store),
    )
    repeat([approach_loop, newton_loop], stop_if_abandoned)
    unconfirmed = np.flatnonzero(approach.is_unconfirmed(path, state))
    if len(unconfirmed):
        store[approach_size:, unconfirmed] = at_start[:, unconfirmed]
        repeat([newton_loop], stop_if_abandoned)
    return state, step.sums.of(totals)


def _zeros(step: Step, elements: int, members: int) -> np.ndarray:
    """Return an array with a column for each member, laid out as Newton's step is fastest."""
    if step.kernel is None:
        return np.zeros((elements, members), real(), "F")
    if members < 64:
        return np.zeros((elements, members))
    # An odd number of cache lines keeps the rows off each other's cache sets.
    return np.zeros((elements, members // 16 * 16 + 24))[:, :members]


def _bound(
    step: Step, state: np.ndarray, sums: np.ndarray, rule: np.ndarray, out: np.ndarray
) -> Callable[[], None]:
    kernel = step.kernel
    # Another thread may have compiled the step since the arrays were laid out for NumPy.
    if kernel is None or not all(array[0].flags.c_contiguous for array in (sums, out)):
        return step.under_numpy(state, sums, rule, out)
    return kernel.bind([state[None], sums[None], rule[None]], out[None])
