"""Newton's loop on the host. If its pass and its step are both kernels, it is one native call."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._jax import real
from ..._types import Array
from ...compiler import Repetition, repeater
from ...parallel import stop_if_abandoned
from .. import approach, newton
from ..newton import RUNNING, State, StoppingRule, Sums
from .host_steps import Step, approach_step, newton_step

# Given arrays for the trial points, the statuses and the flattened sums, it returns a call that
# fills the sums of each member whose status is negative.
Evaluator = Callable[[np.ndarray, np.ndarray, np.ndarray], Callable[[], None]]


class NewtonLoop:
    """The arrays of Newton's loop for some members, with the calls that work on them.

    Attributes:
        store: So many spare rows, and then those of the state and of the rule.
        totals: The rows of the sums.
        state: Views of the state.
        sums: Views of the sums.
    """

    def __init__(self, evaluator: Evaluator, members: int, parameters: int, spare: int = 0) -> None:
        step = newton_step(parameters)
        self.step = step
        self.store = _zeros(step, spare + step.state.size + step.rule.size, members)
        self.totals = _zeros(step, step.sums.size, members)
        self.state_rows = self.store[spare : -step.rule.size]
        self.rule_rows = self.store[-step.rule.size :]
        self.state: State = step.state.of(self.state_rows)
        self.sums: Sums = step.sums.of(self.totals)
        self.repetition = Repetition(
            flags=np.asarray(self.state.status),
            over_rows=evaluator(self.state.trial, self.state.status, self.totals.T),
            over_members=_bound(
                step, self.state_rows, self.totals, self.rule_rows, self.state_rows
            ),
        )
        self.run = repeater([self.repetition], stop_if_abandoned)

    def begin(self, start: Array, rule: StoppingRule) -> None:
        """Set the state as `newton.begin` does. The rest of its rows must be zero."""
        self.state.trial[:] = start
        self.state.theta[:] = start
        self.state.status[:] = RUNNING
        for row, value in enumerate(rule):
            self.rule_rows[row] = value


def iterate(
    evaluator: Evaluator, start: Array, rule: StoppingRule, rough: Evaluator | None = None
) -> tuple[State, Sums]:
    """Run Newton from each row of `start`, and return the last state and sums of each member.

    If `rough` gives the sums of `approach`, each member first approaches its root with those.
    """
    members, parameters = start.shape
    spare = 0 if rough is None else approach_step(parameters).state.size
    loop = NewtonLoop(evaluator, members, parameters, spare)
    loop.begin(start, rule)
    if rough is None:
        loop.run()
    else:
        _approach_and_finish(loop, rough, start)
    return loop.state, loop.sums


def _approach_and_finish(loop: NewtonLoop, rough: Evaluator, start: Array) -> None:
    """The approach keeps its state in the loop's spare rows, and its step fills all the others."""
    members, parameters = start.shape
    step = approach_step(parameters)
    path_rows = loop.store[: step.state.size]
    path = step.state.of(path_rows)
    for field, value in zip(path, approach.begin(start), strict=True):
        field[:] = value
    totals = _zeros(loop.step, step.sums.size, members)
    given_rule = loop.rule_rows.copy()
    approaching = Repetition(
        flags=path.status,
        over_rows=rough(path.trial, path.status, totals.T),
        over_members=_bound(step, path_rows, totals, given_rule, out=loop.store),
    )
    repeater([approaching, loop.repetition], stop_if_abandoned)()

    starts_again = approach.is_unconfirmed(path, loop.state, loop.sums)
    goes_on = approach.ended_too_soon(path, loop.state, loop.sums)
    if starts_again.any():
        loop.state_rows[:, starts_again] = flattened(newton.begin(start[starts_again])).T
    loop.state.status[goes_on] = RUNNING
    loop.rule_rows[:] = given_rule
    loop.run()


def flattened(fields: Sequence[Array]) -> np.ndarray:
    """Return each member's fields in one row, as the kernels read and write them."""
    return np.concatenate([field.reshape(len(field), -1) for field in fields], axis=1)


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
