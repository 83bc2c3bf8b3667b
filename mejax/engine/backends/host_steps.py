"""The steps of the host's loops, under NumPy or compiled with a lane for each fit.

The fields of all the members are held in one array, with a row for each element of a field and a
column for each member.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import jax
import numpy as np

from ..._jax import real
from ..._types import Array, Tree
from ...compiler import RowMap, attempt, switched_on
from ...tracing import Aval, Once
from .. import approach, newton
from ..approach import RoughSums
from ..linalg import invert
from ..newton import RUNNING, StoppingRule, Sums
from . import lane_algebra

MAX_COMPILED = 16  # parameters; past this, NumPy's step is as fast
MAX_OPTIMISED = 6  # past this, optimising triples the wait and saves a third of a step
_invert_in_lanes = partial(invert, inverter=lane_algebra.inverse)


def views(store: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Cut the first axis into consecutive parts of these shapes. Any second axis is moved first."""
    store = store.T
    members = store.shape[:-1]
    parts = []
    start = 0
    for shape in shapes:
        stop = start + math.prod(shape)
        if not shape:
            parts.append(store[..., start])
        elif len(shape) == 1:
            parts.append(store[..., start:stop])
        else:
            parts.append(store[..., start:stop].reshape(members + shape))
        start = stop
    return parts


class Fields:
    """How the fields of a named tuple lie in the rows of an array."""

    def __init__(self, example: tuple[Array, ...]) -> None:
        self._kind = type(example)
        self._shapes = [np.shape(field) for field in example]
        self.size = sum(map(math.prod, self._shapes))

    def of(self, store: Array) -> Tree:
        """Return the named tuple, as views of the array."""
        return self._kind(*views(store, self._shapes))


@dataclass(frozen=True, eq=False)
class Step:
    """A function of a state, some sums and a rule, which gives the next state and perhaps more.

    `in_lanes` is the same function with the algebra that a kernel needs.
    """

    parameters: int
    function: Callable[..., Tree]
    in_lanes: Callable[..., Tree]
    state: Fields
    sums: Fields
    rule: Fields
    results: Sequence[Fields]

    @property
    def kernel(self) -> RowMap | None:
        """Its native version, if `expect` has compiled one and it may be used."""
        kernel = _kernels.get(self)
        return kernel if kernel and real() == np.float64 and switched_on() else None

    def compile(self) -> None:
        """Make its kernel, in which each row is a member."""
        inputs = (self.state, self.sums, self.rule)

        def of_member(*stores: Array) -> Tree:
            return self.in_lanes(*map(Fields.of, inputs, stores))

        avals = [Aval((fields.size,), float) for fields in inputs]
        optimises = self.parameters <= MAX_OPTIMISED
        compile_kernel = partial(RowMap, of_member, avals, [True] * 3, optimises=optimises)
        kernel = _compiling.get(self, partial(attempt, compile_kernel))
        _kernels[self] = kernel if isinstance(kernel, RowMap) else None

    def under_numpy(
        self, state: np.ndarray, sums: np.ndarray, rule: np.ndarray, out: np.ndarray
    ) -> Callable[[], None]:
        """Return a call that advances the members that are still running, and writes to `out`."""
        inputs = (self.state.of(state), self.sums.of(sums), self.rule.of(rule))
        outputs: list[np.ndarray] = []
        for fields in self.results:
            outputs += fields.of(out[: fields.size])
            out = out[fields.size :]

        def advance() -> None:
            is_running = inputs[0].status == RUNNING
            running = slice(None) if is_running.all() else np.flatnonzero(is_running)
            parts = (type(part)(*(field[running] for field in part)) for part in inputs)
            values = jax.tree.leaves(self.function(*parts))
            # Backward, since Newton's new `theta` may be a view of its old `trial`.
            for output, value in zip(reversed(outputs), reversed(values), strict=True):
                output[running] = value

        return advance


_compiling = Once()
_kernels: dict[Step, RowMap | None] = {}
_fits_seen: Counter[int] = Counter()
_RULE = Fields(StoppingRule(*np.zeros(len(StoppingRule._fields))))


@cache
def newton_step(parameters: int) -> Step:
    """Return Newton's step for so many parameters."""
    vector = np.zeros(parameters)
    matrix = np.zeros((parameters, parameters))
    state = Fields(newton.begin(vector))
    return Step(
        parameters=parameters,
        function=newton.advance,
        in_lanes=partial(
            newton.advance, checked_inverse=_invert_in_lanes, sandwich=lane_algebra.sandwich_product
        ),
        state=state,
        sums=Fields(Sums(vector, matrix, matrix)),
        rule=_RULE,
        results=[state],
    )


@cache
def approach_step(parameters: int) -> Step:
    """Return the step of the approach. Its results go on to Newton's state and rule."""
    vector = np.zeros(parameters)
    state = Fields(approach.begin(vector))
    return Step(
        parameters=parameters,
        function=approach.advance,
        in_lanes=partial(approach.advance, checked_inverse=_invert_in_lanes),
        state=state,
        sums=Fields(RoughSums(vector, np.zeros((parameters, parameters)), vector)),
        rule=_RULE,
        results=[state, newton_step(parameters).state, _RULE],
    )


def expect(parameters: int, fits: int, approaches: bool) -> None:
    """Say that so many fits are coming, and compile their steps once that would pay.

    A lone fit counts for more, since NumPy's cost is nearly all per call.
    """
    step = newton_step(parameters)
    if step not in _kernels:
        if parameters > MAX_COMPILED or real() != np.float64 or not switched_on():
            return
        _fits_seen[parameters] += max(fits, 32)
        if _fits_seen[parameters] < max(256, parameters**4 // 32):
            return
        step.compile()
    if approaches and approach_step(parameters) not in _kernels:
        approach_step(parameters).compile()
