"""A method as a study runs it: an estimating function, how to start it, and what to report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree, real
from ..tracing import (
    Arguments,
    Aval,
    Program,
    aval,
    explained,
    program_for,
    remembered,
    trace_program,
)
from . import jumps, xla
from .equations import Equations, trace, trace_on
from .layout import Layout, as_arrays
from .newton import Status, Sums
from .problem import Problem
from .result import Solution, standard_errors
from .rows import Batch
from .settings import USUAL, Settings
from .single import solve_members, solve_traced


@dataclass(frozen=True, eq=False)
class Estimator:
    """An estimating function with its starting values, for `simulate`, `acm` and `check`.

    Attributes:
        psi: A pure JAX function `psi(params, row, *args)`.
        init: Starting values, or a JAX function `init(data)` that returns them.
        args: More arguments for `psi`.
        report: A function `report(params)` giving the values to compare with the design's truth.
            The default is every parameter, or of a dict the block "beta".
    """

    psi: Any
    init: Any
    args: tuple[Any, ...] = ()
    report: Callable[[Tree], Array] | None = None


@dataclass(frozen=True, eq=False)
class Staged(Estimator):
    """An estimator that starts from others: `init` takes their estimates, in order.

    Every stage gets the last one's `args`, and a stage that methods have in common is fitted once.
    """

    after: tuple["Staged", ...] = ()
    linear: bool = False  # one step is exact, and only the estimate is wanted
    concave: bool = False  # the right root for "beta" is a maximum; any other is spurious
    parent: "Staged | None" = field(default=None, repr=False)

    def given(self, *args: Any) -> "Staged":
        return replace(self, args=args, parent=self.parent or self)


@dataclass(frozen=True, eq=False)
class Procedure:
    """A method that is no sum over rows: `run(data, key, *args)` gives (estimates, errors, status).

    With `prepare`, `run` gets `prepare(data)`, which methods that have it in common compute once.
    """

    run: Callable[..., tuple[Array, Array, Array]]
    args: tuple[Any, ...] = ()
    prepare: Callable[[Tree], Tree] | None = None


class Fitted(NamedTuple):
    solution: Solution
    psi: Equations
    problem: Problem | None
    backend: str

    @property
    def last(self) -> Tree:
        return self.psi.layout.unflatten(self.solution.last)

    def doubts(self) -> list[str]:
        """Warnings about a user's ψ, from the first member of a batch that converged."""
        if self.problem is None or not jumps.suspect(self.psi):
            return []
        member = np.argmax(self.solution.status == 0)
        x = self.problem.take(np.array([member])).operands()[0]
        theta, se = self.solution.last[member], standard_errors(self.solution.cov[member])
        return jumps.doubts(self.psi, theta, se, x.rows, x.args)


class Runner:
    """Fits estimators, with their earlier stages, to one data set inside an XLA program."""

    batch_axes = 0

    def __init__(
        self,
        data: Tree,
        weights: Array = None,
        settings: Settings = USUAL,
        sample: Tree = None,
        backend: str = "xla",
    ) -> None:
        self.data, self.weights, self.settings, self.backend = data, weights, settings, backend
        self.sample = data if sample is None else sample  # what `init(data)` sees
        self._done: dict[int, Fitted] = {}

    def __call__(self, estimator: Estimator, args: Any = None, start: Tree = None) -> Fitted:
        """`start` overrides the estimator's own, and skips its earlier stages."""
        args = estimator.args if args is None else args
        key = id(getattr(estimator, "parent", None) or estimator)
        if key not in self._done or start is not None:
            staged = estimator if isinstance(estimator, Staged) else Staged(None, None)
            if start is not None:
                start = self._spread(start)
            elif staged.after:
                start = as_arrays(
                    estimator.init(*(self(stage, args).last for stage in staged.after))
                )
            elif callable(estimator.init):
                start = self._from_data(estimator.init)
            else:
                start = self._spread(estimator.init)
            layout = Layout.of(start, self.batch_axes)
            # A built-in method has a good start, and must not be led to some other root.
            rescue = self.settings.rescue and staged is not estimator
            settings = replace(self.settings, linear=staged.linear, rescue=rescue)
            fitted = self._solve(
                estimator.psi, layout, layout.flatten(start), Arguments.given(args), settings
            )
            if staged.concave:
                spurious = ~is_maximum(fitted.solution.jacobian, layout.positions()["beta"])
                fitted = fitted._replace(
                    solution=fitted.solution.failing(spurious, Status.SPURIOUS_ROOT)
                )
            self._done[key] = fitted
        return self._done[key]

    def _spread(self, init: Tree) -> Tree:
        return jax.tree.map(lambda x: x[(None,) * self.batch_axes], as_arrays(init))

    def _from_data(self, init: Callable[[Tree], Tree]) -> Tree:
        return as_arrays(explained("init", lambda: init(self.sample)))

    def equations(self, estimator: Estimator) -> Equations:
        """The trace of an estimator that has no earlier stages."""
        start = (
            self._from_data(estimator.init)
            if callable(estimator.init)
            else as_arrays(estimator.init)
        )
        return trace_on(estimator.psi, Layout.of(start), self.data, Arguments.given(estimator.args))

    def _solve(
        self, psi: Any, layout: Layout, start: Array, args: Arguments, settings: Settings
    ) -> Fitted:
        equations = trace_on(psi, layout, self.data, args)
        x = xla.Operands(
            jax.tree.leaves(self.data), [*args.values, *equations.captured], self.weights
        )
        solution, backend = solve_traced(equations, jnp.asarray(start), x, settings, self.backend)
        return Fitted(solution, equations, None, backend)


class HostRunner(Runner):
    """Fits estimators to a batch on the host. `varying` lists arguments that have a member axis."""

    batch_axes = 1

    def __init__(
        self,
        batch: Batch,
        backend: str = "auto",
        fits: int = 1,
        varying: Sequence[np.ndarray] = (),
        sample: Tree = None,
        settings: Settings = USUAL,
    ) -> None:
        super().__init__(None, None, replace(settings, frequency=batch.frequency), sample, backend)
        self.batch, self.fits, self.varying = batch, fits, varying

    def _from_data(self, init: Callable[[Tree], Tree]) -> Tree:
        if self.sample is not None:
            return self._spread(super()._from_data(init))
        data = Arguments.of((self.batch.data,))
        avals = [aval(x, 1) for x in data.values]
        program = program_for("init", lambda one: as_arrays(init(one)), data, avals)
        compiled = program.once("members", lambda: jax.jit(jax.vmap(program.__call__)))
        return jax.tree.map(np.asarray, compiled(*data.values))

    def sums(self, psi: Any, params: Tree, args: Any) -> tuple[Sums, Layout]:
        """One pass over the rows, at parameters that have a member axis."""
        layout = Layout.of(params, 1)
        return self._problem(psi, layout, Arguments.given(args)).sums(
            layout.flatten(params)
        ), layout

    def _problem(self, psi: Any, layout: Layout, args: Arguments) -> Problem:
        batch, batched = self.batch, [any(x is y for y in self.varying) for x in args.values]
        equations = trace(
            psi, layout, batch.tree, batch.row, args, list(map(aval, args.values, batched)), batch.n
        )
        return Problem(equations, batch, args.values, batched, self.backend)

    def _solve(
        self, psi: Any, layout: Layout, start: Array, args: Arguments, settings: Settings
    ) -> Fitted:
        problem = self._problem(psi, layout, args)
        solution = solve_members(problem, start, settings, fits=self.fits)
        return Fitted(solution, problem.psi, problem, problem.backend)


def is_maximum(jacobian: Array, block: np.ndarray) -> Array:
    """Whether the block is negative definite: elimination meets negative pivots only."""
    rest, result = jacobian[..., block[:, None], block], True
    with np.errstate(all="ignore"):
        for _ in block:
            result = result & (rest[..., 0, 0] < 0)
            rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * (rest[..., :1, 1:] / rest[..., :1, :1])
    return result


def _positions(layout: Layout, truth: Tree) -> np.ndarray:
    """Those of the parameters that stand for the truth, when no `report` says which."""
    size, positions = Layout.of(truth).size, layout.positions()
    if isinstance(positions, dict) and isinstance(truth, dict) and truth.keys() <= positions.keys():
        positions = {name: positions[name] for name in truth}
    elif isinstance(positions, dict) and "beta" in positions and layout.size != size:
        positions = positions["beta"]
    chosen = np.concatenate([x.ravel() for x in jax.tree.leaves(positions)])
    if len(chosen) != size:
        raise InputError(
            f"The estimator has {len(chosen)} parameters, but the design's truth has {size}. "
            "Give Estimator(report=...) a function that picks those to compare."
        )
    return chosen


class Report:
    """Turns a solution, or a batch of them, into the reported estimates and their covariance."""

    def __init__(self, rule: np.ndarray | Program, size: int) -> None:
        """`rule` is the positions of the reported parameters, or a function of all `size`."""
        self.rule = rule
        self.used: Array = rule  # the positions that the report depends on
        if isinstance(rule, Program):
            both = jnp.vectorize(
                lambda theta: (rule(theta), jax.jacfwd(rule.__call__)(theta)),
                signature="(p)->(k),(k,p)",
            )
            self._both = jax.jit(both)
            with jax.core.eval_context():
                slopes = np.asarray(self._both(np.linspace(0.3, 0.7, size))[1])
            self.used = np.flatnonzero((slopes != 0).any(axis=0))

    def value_and_gradient(self, theta: Array) -> tuple[Array, Array]:
        if isinstance(self.rule, Program):
            both = self._both(theta)
            return jax.tree.map(np.asarray, both) if isinstance(theta, np.ndarray) else both
        return theta[..., self.rule], np.eye(theta.shape[-1], dtype=theta.dtype)[self.rule]

    def __call__(self, solution: Solution) -> tuple[Array, Array]:
        if not isinstance(self.rule, Program):
            return solution.theta[..., self.rule], solution.cov[..., self.rule[:, None], self.rule]
        value, gradient = self.value_and_gradient(solution.theta)
        return value + 0 * solution.theta[..., :1], gradient @ solution.cov @ gradient.mT


def report_of(estimator: Estimator, fitted: Fitted, truth: Tree) -> Report:
    layout, report = fitted.psi.layout, estimator.report
    if report is None:
        return Report(_positions(layout, truth), layout.size)

    def flat(theta: Array) -> Array:
        leaves = jax.tree.leaves(report(layout.unflatten(theta)))
        return jnp.concatenate([jnp.ravel(x) for x in leaves])

    program = remembered(
        (report, layout.tree, layout.shapes),
        lambda: trace_program("report", flat, [Aval((layout.size,), real())], differentiated=True),
    )
    count, size = program.shapes.size, Layout.of(truth).size
    if count != size:
        raise InputError(f"report returns {count} values, but the design's truth has {size}.")
    return program.once("report", lambda: Report(program, layout.size))
