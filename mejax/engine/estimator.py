"""An estimating function, with how to start it and what to report."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, singledispatch
from typing import Any, ClassVar

import jax

from .._doubts import Doubt, warn_of
from .._errors import InputError
from .._jax import traced
from .._types import Array, Tree
from ..tracing import one_call
from ..tracing.snapshot import snapshot
from .continuity import jump_doubts, may_jump
from .covariance import Covariance
from .equations import Coupled
from .fitters import Fits, Fitter
from .inputs import checked_data
from .layout import Layout
from .options import counts_copies
from .report import Reported, form_of_report, report
from .result import Estimate, Solution, estimate_of, standard_errors
from .runner import Args, Runner, SingleRunner
from .solve import Fitted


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

    psi: Any  # a function, or for a built-in method whose rows depend on each other a `Coupled`
    init: Tree
    args: tuple[Any, ...] = ()
    report: Callable[[Tree], Tree] | None = None

    @one_call()
    def fit(
        self,
        data: Any,
        *,
        weights: Any = None,
        cluster: Any = None,
        weight_type: str = "sampling",
        backend: str = "auto",
        cov_type: str = "HC0",
    ) -> Estimate:
        """Fit one data set, and return an `Estimate` of the values that are reported.

        It works under `jit`, `vmap` and `grad`. The arguments are those of `estimate`. The
        result's `bread` and `meat` are those of all the equations.
        """
        rows, codes = checked_data(data, weights, cluster, counts_copies(weight_type))
        covariance = Covariance.checked(cov_type, codes)
        if weights is not None and isinstance(self.psi, Coupled):
            raise InputError("This method's rows depend on each other, so it takes no weights=.")
        staged = _as_staged(self)
        fitted = SingleRunner(*rows, backend=backend, covariance=covariance).fit(staged)
        warn_of(staged.doubts(fitted))
        return staged.as_estimate(fitted)


@dataclass(frozen=True, eq=False, kw_only=True)
class Staged(Estimator):
    """An estimator as the engine runs it, which may start from the estimates of other fits.

    Every stage gets the last one's `args`.

    Attributes:
        after: The stages to fit first. `init` then takes their estimates, in order.
        new_blocks: Starting values for any blocks of the parameters that those stages lack.
        linear: Whether one Newton step is exact, and only the estimate is wanted.
        climbs: Whether the equations are the gradient of a likelihood that has flat parts.
        maximises: The block in which the right root is a maximum, so that any other is spurious.
        cov_type: The kind of covariance, in place of the runner's.
        prepare: A function of (data, *args), whose result all the stages see in place of the data.
        finish: A function of (fitted, *args) that gives what is reported, in place of `report`.
        screen: A function of (runner, fitted, *args), which returns the solution with any fits
            marked as failed that converged but must not be used.
        names: The name of each value that `finish` gives, if they have names.
        is_built_in: Whether it is one of mejax's own, and so is known to be smooth and to start
            near its root.
    """

    takes_batches: ClassVar[bool] = True
    can_be_traced: ClassVar[bool] = True

    after: tuple["Staged", ...] = ()
    new_blocks: dict[str, Tree] = field(default_factory=dict)
    linear: bool = False
    climbs: bool = False
    maximises: str | None = None
    cov_type: str | None = None
    prepare: Callable[..., Tree] | None = None
    finish: Callable[..., Reported] | None = field(default=None, repr=False)
    screen: Callable[..., Solution] | None = field(default=None, repr=False)
    names: tuple[str, ...] | None = None
    is_built_in: bool = True

    def given(self, *args: Any) -> "Staged":
        """Return the same estimator with these arguments."""
        return replace(self, args=args)

    # Sharing stages

    @cached_property
    def state_of_args(self) -> Hashable:
        """A value that is equal for built-in estimators whose arguments are equal."""
        return snapshot(jax.tree.flatten(self.args)).state if self.is_built_in else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "state_of_args"}

    def identity(self, last: "Staged") -> Hashable:
        """Return a value that is equal for stages that give the same fit, on the way to `last`."""
        if not self.is_built_in:
            return self
        blocks = tuple(self.new_blocks if callable(self.init) else self.init)
        earlier = tuple(stage.identity(last) for stage in self.after)
        return self.psi, blocks, earlier, last.state_of_args

    # What it reports

    def reported(self, fitted: Fitted, truth: Tree, args: Args | None = None) -> Reported:
        """Return the values that stand for a design's truth, with their covariance."""
        if self.finish is None:
            reported = report(self.report, fitted, truth)
        else:
            reported = self.finish(fitted, *(self.args if args is None else args))
        size = Layout.of(truth).size
        if reported.value.shape[-1] != size:
            raise InputError(
                f"The estimator reports {reported.value.shape[-1]} values, but the design's truth "
                f"has {size}."
            )
        return reported

    def as_estimate(self, fitted: Fitted) -> Estimate:
        """Wrap the fit of one data set for the user, with only the values that are reported."""
        if self.finish is None:
            form = form_of_report(self.report, fitted)
        else:
            form = self.finish(fitted, *self.args).value
        solution = fitted.solution
        reported = self.reported(fitted, form)
        unmasked = fitted._replace(solution=solution._replace(theta=solution.last))
        last = self.reported(unmasked, form).value
        solution = solution._replace(theta=reported.value, cov=reported.cov, last=last)
        return estimate_of(solution, Layout.of(form), fitted.ran_on)

    def doubts(self, fitted: Fitted, scale: float = 1.0) -> list[Doubt]:
        """Return the doubts about a user's ψ. `scale` is as for `jump_doubts`."""
        return [] if self.is_built_in else jump_doubts(fitted, scale)

    # As a `Fitter`

    @property
    def compiles_for_each_size(self) -> bool:
        starts_from_data = callable(self.init) and not self.after
        return starts_from_data or self.prepare is not None

    def fit_all(self, runner: Runner, truth: Tree, args: Args, key: Array | None = None) -> Fits:
        fitted = runner.fit(self, args)
        reported = self.reported(fitted, truth, args)
        return Fits(
            values=reported.value,
            se=standard_errors(reported.cov),
            status=fitted.solution.status,
            ran_on=fitted.ran_on,
            fallback=fitted.backend.fallback,
            doubts=() if traced(fitted.solution) else self.doubts(fitted),
        )

    def doubts_on(self, sample: Callable[[], Tree]) -> list[Doubt]:
        if self.is_built_in:
            return []
        runner = SingleRunner(sample())
        return self.doubts(runner.fit(self)) if may_jump(runner.equations(self)) else []


def _as_staged(estimator: Estimator) -> Staged:
    if isinstance(estimator, Staged):
        return estimator
    return Staged(
        estimator.psi, estimator.init, estimator.args, estimator.report, is_built_in=False
    )


@singledispatch
def fitter_of(method: Any, sample: Callable[[], Tree], cov_type: str | None = None) -> Fitter:
    """Return a method as a study runs it, on data sets like `sample()`.

    `cov_type` is the study's, if it names one. A kind of estimator that takes its form from the
    data registers its own version of this function.
    """
    return _as_staged(method) if isinstance(method, Estimator) else method
