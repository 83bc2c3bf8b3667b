"""Fit an estimator after the stages that it starts from, on the host or inside a JAX program."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError
from .._jax import Array, Tree
from ..tracing import (
    Arguments,
    aval,
    explained,
    program_for,
)
from . import jumps, xla
from .equations import Coupled, Equations, trace, trace_on
from .layout import Layout, as_arrays
from .newton import Status
from .problem import Problem
from .result import Solution, standard_errors
from .rows import Batch
from .settings import USUAL, Settings
from .single import solve_members, solve_traced
from .two_passes import two_pass_problem


class Stage(Protocol):
    """What a runner needs of an `Estimator`."""

    @property
    def psi(self) -> Any: ...
    @property
    def init(self) -> Any: ...
    @property
    def args(self) -> tuple[Any, ...]: ...
    @property
    def _after(self) -> Sequence["Stage"]: ...
    @property
    def _concave(self) -> bool: ...

    @property
    def _prepare(self) -> Callable[..., Tree] | None: ...

    @property
    def _beside(self) -> dict[str, Tree]: ...

    def _identity(self, last: Any) -> Hashable: ...
    def _settings(self, given: Settings) -> Settings: ...


class Fitted(NamedTuple):
    solution: Solution
    psi: Equations
    problem: Problem | None
    backend: str

    @property
    def last(self) -> Tree:
        return self.psi.layout.unflatten(self.solution.last)

    def only(self) -> "Fitted":
        """A batch of one, without its member axis."""
        return self._replace(solution=Solution(*(x if x is None else x[0] for x in self.solution)))

    def doubts(self) -> list[str]:
        """Warnings about a user's ψ, from the first member of a batch that converged."""
        if self.problem is None or not jumps.suspect(self.psi):
            return []
        member = np.argmax(self.solution.status == 0)
        x = self.problem.take(np.array([member])).operands()[0]
        theta, se = self.solution.last[member], standard_errors(self.solution.cov[member])
        return jumps.doubts(self.psi, theta, se, x.rows, x.args)


def _require_native_jackknife(psi: Any, settings: Settings) -> None:
    """It holds the other rows' sums fixed, which only the two passes keep apart."""
    if settings.cov_type == "HC3" and isinstance(psi, Coupled):
        raise InputError(
            "cov_type='HC3' for a Cox model or a corrected GEE needs the native kernel, so it "
            "cannot be under jit, vmap or grad, or have backend='xla'."
        )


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
        cluster: Array = None,
    ) -> None:
        self.data, self.weights, self.settings, self.backend = data, weights, settings, backend
        self.sample = data if sample is None else sample  # what `init(data)` sees
        self.cluster = cluster
        self._done: dict[Hashable, Fitted] = {}
        self._prepared: dict[Hashable, Runner] = {}

    def __call__(self, estimator: Stage, args: Any = None, start: Tree = None) -> Fitted:
        """`start` overrides the estimator's own, and skips its earlier stages."""
        args = estimator.args if args is None else args
        if estimator._prepare is None:
            return self._fit(estimator, estimator, args, start)
        key = estimator._prepare, getattr(estimator, "values", None)
        if key not in self._prepared:
            self._prepared[key] = other = copy.copy(self)
            other._done = {}
            other._replace_data(estimator._prepare, args)
        return self._prepared[key]._fit(estimator, estimator, args, start)

    def _replace_data(self, prepare: Callable[..., Tree], args: Any) -> None:
        self.data = prepare(self.data, *args)

    def _fit(self, stage: Stage, last: Stage, args: Any, start: Tree = None) -> Fitted:
        """Only the `last` stage needs the clusters and the chosen covariance."""
        settings, cluster = stage._settings(self.settings), self.cluster
        if stage is not last:
            settings, cluster = replace(settings, cov_type="HC0"), None
        key = stage._identity(last), settings, cluster is None
        if key in self._done and start is None:
            return self._done[key]
        if start is not None:
            start = self._spread(start)
        elif stage._after:
            earlier = [self._fit(each, last, args).last for each in stage._after]
            start = as_arrays(stage.init(*earlier))
            if stage._beside:
                start |= self._spread(stage._beside)
        elif callable(stage.init):
            start = self._from_data(stage.init)
        else:
            start = self._spread(stage.init)
        layout = Layout.of(start, self.batch_axes)
        fitted = self._solve(
            stage.psi, layout, layout.flatten(start), Arguments.given(args), settings, cluster
        )
        if stage._concave:
            spurious = ~is_maximum(fitted.solution.jacobian, layout.positions()["beta"])
            failed = fitted.solution.failing(spurious, Status.SPURIOUS_ROOT)
            fitted = fitted._replace(solution=failed)
        self._done[key] = fitted
        return fitted

    def _spread(self, init: Tree) -> Tree:
        return jax.tree.map(lambda x: x[(None,) * self.batch_axes], as_arrays(init))

    def _from_data(self, init: Callable[[Tree], Tree]) -> Tree:
        return as_arrays(explained("init", lambda: init(self.sample)))

    def equations(self, estimator: Stage) -> Equations:
        """The trace of an estimator that has no earlier stages."""
        start = (
            self._from_data(estimator.init)
            if callable(estimator.init)
            else as_arrays(estimator.init)
        )
        return trace_on(estimator.psi, Layout.of(start), self.data, Arguments.given(estimator.args))

    def _solve(
        self,
        psi: Any,
        layout: Layout,
        start: Array,
        args: Arguments,
        settings: Settings,
        cluster: Array,
    ) -> Fitted:
        _require_native_jackknife(psi, settings)
        equations = trace_on(psi, layout, self.data, args)
        x = xla.Operands(
            jax.tree.leaves(self.data), [*args.values, *equations.captured], self.weights
        )
        solution, backend = solve_traced(
            equations, jnp.asarray(start), x, settings, self.backend, cluster
        )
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
        cluster: np.ndarray | None = None,
    ) -> None:
        settings = replace(settings, frequency=batch.frequency)
        super().__init__(None, None, settings, sample, backend, cluster)
        self.batch, self.fits, self.varying = batch, fits, varying

    def _from_data(self, init: Callable[[Tree], Tree]) -> Tree:
        if self.sample is not None:
            return self._spread(super()._from_data(init))
        return self._each_member("init", lambda one: as_arrays(init(one)), ())

    def _replace_data(self, prepare: Callable[..., Tree], args: Any) -> None:
        data = self._each_member("The method", prepare, args)
        self.batch = Batch.of(data, self.batch.weights, self.batch.frequency)

    def _each_member(self, what: str, function: Callable[..., Tree], args: Any) -> Tree:
        """`function(data, *args)` for each data set, under XLA."""
        count, both = len(self.batch.leaves), Arguments.of((self.batch.data, *args))
        avals = [aval(x, int(i < count)) for i, x in enumerate(both.values)]
        program = program_for(what, function, both, avals)
        axes = [0 if i < count else None for i in range(len(avals))]
        compiled = program.once("members", lambda: jax.jit(jax.vmap(program.__call__, axes)))
        return jax.tree.map(np.asarray, compiled(*both.values))

    def problem(self, psi: Any, params: Tree, args: Any) -> Problem:
        """For passes over the rows, at parameters like these, which have a member axis."""
        return self._problem(psi, Layout.of(params, 1), Arguments.given(args))

    def _problem(self, psi: Any, layout: Layout, args: Arguments) -> Problem:
        batch, batched = self.batch, [any(x is y for y in self.varying) for x in args.values]
        passes = psi.passes if isinstance(psi, Coupled) else None
        if passes and (problem := two_pass_problem(passes, layout, batch, args, batched)):
            return problem
        _require_native_jackknife(psi, self.settings)
        equations = trace(
            psi, layout, batch.tree, batch.row, args, list(map(aval, args.values, batched)), batch.n
        )
        return Problem(equations, batch, args.values, batched, self.backend)

    def _solve(
        self,
        psi: Any,
        layout: Layout,
        start: Array,
        args: Arguments,
        settings: Settings,
        cluster: Array,
    ) -> Fitted:
        problem = self._problem(psi, layout, args)
        solution = solve_members(problem, start, settings, cluster=cluster, fits=self.fits)
        return Fitted(solution, problem.psi, problem, problem.backend)


def is_maximum(jacobian: Array, block: np.ndarray) -> Array:
    """Whether the block is negative definite: elimination meets negative pivots only."""
    rest, result = jacobian[..., block[:, None], block], True
    with np.errstate(all="ignore"):
        for _ in block:
            result = result & (rest[..., 0, 0] < 0)
            rest = rest[..., 1:, 1:] - rest[..., 1:, :1] * (rest[..., :1, 1:] / rest[..., :1, :1])
    return result
