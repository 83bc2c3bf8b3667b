"""A method as a study runs it: an estimating function, how to start it, and what to report."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._errors import InputError, warn
from .._index import aligned, index_of
from .._jax import Array, Tree, traced
from ..tracing import one_call
from ..tracing.snapshot import snapshot
from .equations import Coupled
from .layout import Layout, as_arrays
from .report import Reported, report
from .result import Estimate
from .rows import Batch, checked_weights, cluster_codes, common_shape, numeric_tree
from .runner import Fitted, HostRunner, Runner
from .settings import Settings
from .single import on_host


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
        index, data = index_of(data), numeric_tree(data)
        (n,), settings = common_shape(data, 1), Settings.of(weight_type, cov_type)
        weights = checked_weights(aligned("weights", weights, index), [(n,)])
        cluster = cluster_codes(aligned("cluster", cluster, index), n)
        if weights is not None and isinstance(self.psi, Coupled):
            raise InputError("This method's rows depend on each other, so it takes no weights=.")
        runner = Runner(data, weights, settings, None, backend, cluster)
        if not on_host(backend) or self._is_traced(runner, data, weights, cluster):
            return self._estimate(runner(self))
        batch = Batch.single(data, weights, settings.frequency)
        clusters = None if cluster is None else cluster[None]
        fitted = HostRunner(batch, backend, sample=data, settings=settings, cluster=clusters)(self)
        for doubt in self._doubts(fitted):
            warn(doubt)
        return self._estimate(fitted.only())

    def _estimate(self, fitted: Fitted) -> Estimate:
        shape = self._shape(fitted)
        layout = Layout.of(shape)
        value, _, cov = self._reported(fitted, shape)
        unmasked = fitted._replace(solution=fitted.solution._replace(theta=fitted.solution.last))
        last = self._reported(unmasked, shape).value
        solution = fitted.solution._replace(theta=value, cov=cov, last=last)
        return Estimate._of(solution, layout, fitted.backend)

    def _shape(self, fitted: Fitted) -> Tree:
        """Arrays like those that are reported."""
        positions = fitted.psi.layout.positions()
        if self.report is not None:
            shapes = jax.eval_shape(lambda at: as_arrays(self.report(at)), fitted.last)  # type: ignore[misc]
            return jax.tree.map(lambda x: np.zeros(x.shape), shapes)
        has_block = isinstance(positions, dict) and "beta" in positions
        return positions["beta"] if has_block else positions

    def _compared(self, fitted: Fitted, truth: Tree, args: Any = None) -> Reported:
        """What is reported, checked against the size of a design's truth."""
        result, size = self._reported(fitted, truth, args), Layout.of(truth).size
        if result.value.shape[-1] != size:
            raise InputError(
                f"The estimator reports {result.value.shape[-1]} values, but the design's truth "
                f"has {size}."
            )
        return result

    def _reported(self, fitted: Fitted, truth: Tree, args: Any = None) -> Reported:
        return report(self.report, fitted, truth)

    def _is_traced(self, runner: Runner, *inputs: Tree) -> bool:
        """Whether a transformation sees the inputs, or anything that ψ closes over."""
        return traced(inputs, self.args, self.init) or bool(runner.equations(self).captured)

    def _doubts(self, fitted: Fitted) -> list[str]:
        return fitted.doubts()

    def _for_sample(self, sample: Callable[[], Tree], cov_type: str = "HC0") -> "Estimator":
        """The estimator to use on data sets like `sample()`. Most need not look."""
        return self

    # What `Runner` asks of a stage.

    @property
    def _after(self) -> tuple["Staged", ...]:
        return ()

    @property
    def _concave(self) -> bool:
        return False

    @property
    def _prepare(self) -> Callable[..., Tree] | None:
        return None

    @property
    def _beside(self) -> dict[str, Tree]:
        return {}

    def _identity(self, last: Any) -> Hashable:
        return id(self)

    def _settings(self, given: Settings) -> Settings:
        return given


@dataclass(frozen=True, eq=False)
class Staged(Estimator):
    """A built-in method, which starts from other fits: `init` takes their estimates, in order.

    Every stage gets the last one's `args`, and a stage that methods have in common is fitted once.
    """

    after: tuple["Staged", ...] = ()
    beside: dict[str, Tree] = field(default_factory=dict)  # the start of blocks that they lack
    linear: bool = False  # one step is exact, and only the estimate is wanted
    concave: bool = False  # the right root for "beta" is a maximum; any other is spurious
    climbs: bool = False  # the equations are the gradient of a likelihood with flat parts
    cov_type: str | None = None  # in place of the study's
    prepare: Callable[..., Tree] | None = None  # of (data, *args); the stages see its result
    finish: Callable[..., Reported] | None = field(default=None, repr=False)  # of (fitted, *args)

    def given(self, *args: Any) -> "Staged":
        return replace(self, args=args)

    @cached_property
    def values(self) -> Hashable:
        """Equal for estimators whose arguments are equal, which can then share stages."""
        return snapshot(jax.tree.flatten(self.args)).state

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "values"}

    def _shape(self, fitted: Fitted) -> Tree:
        if self.finish is None:
            return super()._shape(fitted)
        return self.finish(fitted, *self.args).value

    def _reported(self, fitted: Fitted, truth: Tree, args: Any = None) -> Reported:
        if self.finish is None:
            return super()._reported(fitted, truth)
        return self.finish(fitted, *(self.args if args is None else args))

    def _is_traced(self, runner: Runner, *inputs: Tree) -> bool:
        return traced(inputs, self.args)

    def _doubts(self, fitted: Fitted) -> list[str]:
        return []

    @property
    def _after(self) -> tuple["Staged", ...]:
        return self.after

    @property
    def _concave(self) -> bool:
        return self.concave

    @property
    def _prepare(self) -> Callable[..., Tree] | None:
        return self.prepare

    @property
    def _beside(self) -> dict[str, Tree]:
        return self.beside

    def _identity(self, last: Any) -> Hashable:
        blocks = tuple(self.beside if callable(self.init) else self.init)
        return self.psi, blocks, tuple(stage._identity(last) for stage in self.after), last.values

    def _settings(self, given: Settings) -> Settings:
        # A built-in method has a good start, and must not be led to some other root.
        cov_type = self.cov_type or given.cov_type
        return replace(
            given, linear=self.linear, climbs=self.climbs, rescue=False, cov_type=cov_type
        )


@dataclass(frozen=True, eq=False)
class Procedure:
    """A method that is no sum over rows: `run(data, key, *args)` gives (estimates, errors, status).

    With `prepare`, `run` gets `prepare(data)`, which methods that have it in common compute once.
    """

    run: Callable[..., tuple[Array, Array, Array]]
    args: tuple[Any, ...] = ()
    prepare: Callable[[Tree], Tree] | None = None


@dataclass(frozen=True, eq=False)
class OneByOne(Estimator):
    """A method that cannot be traced: `psi(data)` gives (estimates, errors, status) on the host."""

    backend: str = "native"
