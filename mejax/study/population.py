"""An estimator's equations, solved over a design's whole population."""

from dataclasses import dataclass, field
from functools import lru_cache, partial
from operator import itemgetter

import jax
import numpy as np

from .._errors import InputError
from .._jax import traced
from .._types import Array, Tree
from ..designs import Design
from ..designs.for_studies import Population, form_of_truth, has_independent_rows, quadrature
from ..engine import (
    Estimator,
    Fitted,
    SingleRunner,
    Staged,
    at_rows,
    fitter_of,
    runs_on_host,
    sandwich_product,
)
from ..tracing import Arguments, program_for, run_compiled
from . import quasi_random

QUADRATURE = "quadrature"
QUASI_MONTE_CARLO = "quasi-Monte Carlo"
SCRAMBLES = 8
LOG_POINTS = 14  # each scrambling has 2 to this power
START_ROWS = 2000  # of the data from which a user's `init(data)` starts
PILOT_ROWS = 20_000  # of the data from which a formula takes its levels and knots


@dataclass(frozen=True, kw_only=True)
class Root:
    """The root of an estimator's equations over a population.

    Attributes:
        fitted: The solution for the whole stack, with no batch axis.
        limit: The values that stand for the design's truth.
        gradient: Their derivatives, with shape (values, parameters).
        positions: Their positions among all that the estimator has to report.
    """

    fitted: Fitted
    limit: Array
    gradient: Array
    positions: np.ndarray

    @property
    def stack_cov(self) -> Array:
        """The ACM of all the parameters."""
        return self.fitted.solution.cov * self.fitted.solution.count

    @property
    def cov(self) -> Array:
        """The ACM of the values that stand for the truth."""
        return sandwich_product(self.gradient, self.stack_cov)


def equations_of(design: Design, method: str | Estimator, nuisance: str) -> Staged:
    """Return a method as an estimating function of one row, or refuse if it is none."""
    if not isinstance(design, Design):
        raise InputError(f"design must be one of mejax.designs, not {type(design).__name__}.")
    estimator = method if isinstance(method, Estimator) else design.estimator(method, nuisance)
    equations = None
    if has_independent_rows(design):
        equations = fitter_of(estimator, lambda: design.sample(0, PILOT_ROWS)).as_equations()
    if equations is None:
        raise InputError(
            "An ACM needs independent rows and an estimating function of one row. Use simulate."
        )
    return equations


@lru_cache(maxsize=1)
def _sobol_points() -> np.ndarray:
    points = [quasi_random.sobol(LOG_POINTS, seed) for seed in range(SCRAMBLES)]
    return np.asfortranarray(np.concatenate(points))  # a kernel reads each coordinate as a column


def _row_at(numbered_point: tuple[Array, Array], design: Design) -> Tree:
    number, point = numbered_point
    return quasi_random.draw_at(design.draw, jax.random.fold_in(jax.random.key(0), number), point)


def _rows_by_xla(numbered_points: tuple[Array, Array], design: Design) -> Tree:
    return jax.vmap(_row_at, (0, None))(numbered_points, design)


def _quasi_random_rows(design: Design) -> Tree:
    """Return a row of the design for each Sobol point."""
    points = _sobol_points()
    numbered_points = (np.arange(len(points), dtype=np.uint32), points)
    first = jax.tree.map(itemgetter(0), numbered_points)
    program = program_for("draw", _row_at, Arguments.of((first, design)))
    if program.captured or traced(design) or not runs_on_host("auto"):
        return run_compiled(_rows_by_xla, numbered_points, design, what="draw")
    # XLA would take seconds to compile JAX's samplers, for rows that are drawn only once.
    rows = at_rows(_row_at, numbered_points, design)
    return jax.tree.map(lambda leaf, kind: np.asarray(leaf, kind.dtype), rows, program.shapes)


def _quadrature_in_haste(design: Design, resolution: float, is_built_in: bool) -> Population | None:
    """Return `quadrature` of a concrete design, from code that takes half as long to compile."""
    arguments = Arguments.of((design,))
    rule = partial(quadrature, resolution=resolution, is_built_in=is_built_in)
    program = program_for("The design", rule, arguments)
    options = {"xla_backend_optimization_level": 0}
    compiled = program.once("in haste", lambda: jax.jit(program.__call__, compiler_options=options))
    with jax.core.eval_context():  # only an outermost jit takes options
        return compiled(*arguments.values)


@dataclass(eq=False)
class Populations:
    """The rows and weights that integrate over a design. Its methods share them.

    Attributes:
        design: The design.
        resolution: Scales the number of quadrature nodes.
        is_one_off: Whether the wait for them matters more than the speed of making them again.
    """

    design: Design
    resolution: float = 1.0
    is_one_off: bool = False
    _made: dict[tuple[bool, float], tuple[Population, str]] = field(default_factory=dict)

    def of(self, estimator: Staged, share: float = 1.0) -> tuple[Population, str]:
        """Return those for an estimator at a share of the resolution, and the name of their rule.

        Without quadrature, the rows are independent scramblings of the Sobol sequence, in turn.
        """
        key = (estimator.is_built_in, share)
        if key not in self._made:
            self._made[key] = self._make(estimator.is_built_in, self.resolution * share)
        return self._made[key]

    def _make(self, is_built_in: bool, resolution: float) -> tuple[Population, str]:
        rule = _quadrature_in_haste if self.is_one_off else quadrature
        population = rule(self.design, resolution, is_built_in)
        if population is not None:
            return population, QUADRATURE
        count = len(_sobol_points())
        rows = _quasi_random_rows(self.design)
        return Population(rows, np.full(count, 1 / count)), QUASI_MONTE_CARLO


def solve(design: Design, estimator: Staged, population: Population, start: Tree = None) -> Root:
    """Solve the equations over a population, from the estimator's own start or from this one."""
    sample = None
    if callable(estimator.init) and not estimator.is_built_in and start is None:
        sample = design.sample(0, START_ROWS)
    runner = SingleRunner(population.rows, population.weights, frequency=True, sample=sample)
    fitted = runner.fit(estimator, start=start)
    reported, positions = estimator.reported(runner, fitted, form_of_truth(design))
    return Root(
        fitted=fitted, limit=reported.value, gradient=reported.gradient, positions=positions
    )
