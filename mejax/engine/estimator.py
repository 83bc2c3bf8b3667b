"""A method as a study runs it: an estimating function, how to start it, and what to report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree
from . import host
from .layout import Layout, as_arrays
from .newton import Status, Sums
from .result import Solution
from .rows import Batch
from .single import as_arguments, xla_solver
from .sums import xla
from .tracing import Arguments, Equations, aval, explained, remembered, trace, trace_on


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
    problem: host.Problem | None

    @property
    def last(self) -> Tree:
        return self.psi.layout.unflatten(self.solution.last)

    @property
    def backend(self) -> str:
        return "xla" if self.problem is None else self.problem.backend


class Runner:
    """Fits estimators, with their earlier stages, to one data set inside an XLA program."""

    batch_axes = 0

    def __init__(
        self, data: Tree, weights: Array = None, frequency: bool = False, sample: Tree = None
    ) -> None:
        self.data, self.weights, self.frequency = data, weights, frequency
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
            fitted = self._solve(
                estimator.psi, layout, layout.flatten(start), as_arguments(args), staged.linear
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
        return trace_on(estimator.psi, Layout.of(start), self.data, as_arguments(estimator.args))

    def _solve(
        self, psi: Any, layout: Layout, start: Array, args: Arguments, linear: bool
    ) -> Fitted:
        equations = trace_on(psi, layout, self.data, args)
        x = xla.Operands(
            jax.tree.leaves(self.data), [*args.values, *equations.captured], self.weights
        )
        return Fitted(
            xla_solver(equations, self.frequency, linear)(jnp.asarray(start), x), equations, None
        )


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
    ) -> None:
        super().__init__(None, sample=sample)
        self.batch, self.backend, self.fits, self.varying = batch, backend, fits, varying

    def _from_data(self, init: Callable[[Tree], Tree]) -> Tree:
        if self.sample is not None:
            return self._spread(super()._from_data(init))
        compiled = remembered(
            init, "init", lambda: jax.jit(jax.vmap(lambda data: as_arrays(init(data))))
        )
        return jax.tree.map(np.asarray, explained("init", lambda: compiled(self.batch.data)))

    def sums(self, psi: Any, params: Tree, args: Any) -> tuple[Sums, Layout]:
        """One pass over the rows, at parameters that have a member axis."""
        layout = Layout.of(params, 1)
        return self._problem(psi, layout, as_arguments(args)).sums(layout.flatten(params)), layout

    def _problem(self, psi: Any, layout: Layout, args: Arguments) -> host.Problem:
        batch, batched = self.batch, [any(x is y for y in self.varying) for x in args.values]
        equations = trace(
            psi, layout, batch.tree, batch.row, args, list(map(aval, args.values, batched)), batch.n
        )
        return host.Problem(equations, batch, args.values, batched, self.backend)

    def _solve(
        self, psi: Any, layout: Layout, start: Array, args: Arguments, linear: bool
    ) -> Fitted:
        batch, problem = self.batch, self._problem(psi, layout, args)
        equations = problem.psi
        if equations.count == layout.size:
            return Fitted(problem.solve(start, linear=linear, fits=self.fits), equations, problem)
        x, axes = problem.operands()
        solver = equations.once(
            ("members", repr(axes), batch.frequency),
            lambda: jax.jit(jax.vmap(xla_solver(equations, batch.frequency), (0, axes))),
        )
        solution = solver(np.broadcast_to(start, (batch.members, layout.size)), x)
        return Fitted(jax.tree.map(np.asarray, solution), equations, None)


def is_maximum(jacobian: Array, block: np.ndarray) -> Array:
    """Whether the block is negative definite: elimination meets negative pivots only."""
    rest, result = jacobian[..., block[:, None], block], True
    with np.errstate(all="ignore"):
        for _ in block:
            result = result & (rest[..., 0, 0] < 0)
            rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * (rest[..., :1, 1:] / rest[..., :1, :1])
    return result


def reported(
    estimator: Estimator, layout: Layout, truth: Tree
) -> np.ndarray | Callable[[Array], Array]:
    """The positions of the reported parameters, or else a function of the flat vector."""
    size, positions, report = Layout.of(truth).size, layout.positions(), estimator.report
    if report is not None:

        def flat(theta: Array) -> Array:
            return jnp.concatenate(
                [jnp.ravel(x) for x in jax.tree.leaves(report(layout.unflatten(theta)))]
            )

        count = explained("report", lambda: jax.eval_shape(flat, np.zeros(layout.size))).size
        if count != size:
            raise InputError(f"report returns {count} values, but the design's truth has {size}.")
        return flat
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

    def __init__(self, estimator: Estimator, layout: Layout, truth: Tree) -> None:
        self.rule = rule = reported(estimator, layout, truth)
        self.used: Array = rule  # the positions that the report depends on
        if callable(rule):
            with jax.ensure_compile_time_eval():
                slopes = np.asarray(jax.jacfwd(rule)(np.linspace(0.3, 0.7, layout.size)))
            self.used = np.flatnonzero((slopes != 0).any(axis=0))
            self._both = jax.jit(
                jnp.vectorize(lambda t: (rule(t), jax.jacfwd(rule)(t)), signature="(p)->(k),(k,p)")
            )

    def value_and_gradient(self, theta: Array) -> tuple[Array, Array]:
        if callable(self.rule):
            both = self._both(theta)
            return jax.tree.map(np.asarray, both) if isinstance(theta, np.ndarray) else both
        return theta[..., self.rule], np.eye(theta.shape[-1], dtype=theta.dtype)[self.rule]

    def __call__(self, solution: Solution) -> tuple[Array, Array]:
        if not callable(self.rule):
            return solution.theta[..., self.rule], solution.cov[..., self.rule[:, None], self.rule]
        value, gradient = self.value_and_gradient(solution.theta)
        return value + 0 * solution.theta[..., :1], gradient @ solution.cov @ gradient.mT


def report_of(estimator: Estimator, fitted: Fitted, truth: Tree) -> Report:
    layout = fitted.psi.layout
    return remembered(
        estimator.report, (layout, Layout.of(truth)), lambda: Report(estimator, layout, truth)
    )
