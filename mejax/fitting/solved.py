"""A solved regression, as plain data."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._doubts import Doubt
from .._errors import InputError, with_status
from .._types import Tree
from ..engine import BatchRunner, Fitted, Solution, Status, sandwich_product, standard_errors
from .checks import few_rows
from .checks.measurements import Facts
from .checks.sample_size import doubt_saturation
from .covariance import Reporting, with_engine_covariance
from .leverage import Estimates
from .regression import Regression


@dataclass(frozen=True, kw_only=True)
class Solved:
    """A regression with its estimates, which are in the solver's coordinates.

    Attributes:
        regression: The rows, and all that was decided.
        solution: The root of the whole stack, with the engine's covariance.
        params: The same root, by block.
        combination: The matrix that gives the coefficients from it.
        beta: The coefficients.
        cov: Their covariance.
        ran_on: What summed the rows: "native" or "xla".
        working_correlation: That of a GEE.
        doubts: Every reason to distrust the fit that was found on the way.
        naive: The fit that ignores the error, if this one corrects for it.
        facts: What is known of each noisy term's error.
        confusions: A table for each label that was checked.
    """

    regression: Regression
    solution: Solution
    params: Tree
    combination: np.ndarray
    beta: np.ndarray
    cov: np.ndarray
    ran_on: str
    working_correlation: float | np.ndarray | None = None
    doubts: tuple[Doubt, ...] = ()
    naive: "Solved | None" = None
    facts: Facts = field(default_factory=dict)
    confusions: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of(cls, regression: Regression, runner: BatchRunner, fitted: Fitted) -> "Solved":
        """Give a fit that converged the covariance that was decided."""
        leverages = None
        if regression.cov_type.is_jackknife and regression.rows.cluster is None:
            leverages = regression.outcome.leverages(regression, fitted.params_of(0))
        fitted = with_engine_covariance(regression, fitted, regression.cov_type, leverages)
        solution = fitted.solution.of_member(0)
        if solution.status == Status.LONE_ROW:
            raise _lone_unit(regression, int(solution.fault[0]))
        reporting = Reporting.of(regression)
        tally = reporting.tally(runner, fitted, regression.model, regression.rows.nobs)
        coefficients = reporting.coefficients(fitted, tally)
        params = fitted.params_of(0)
        correlation, doubts = regression.outcome.working_correlation(regression, params)
        cov = np.asarray(coefficients.cov[0])
        if saturation := doubt_saturation(regression):
            doubts += saturation
            cov = np.nan * cov
        return cls(
            regression=regression,
            solution=solution,
            params=params,
            combination=np.reshape(coefficients.gradient, (reporting.size, -1)),
            beta=np.asarray(coefficients.value[0]),
            cov=cov,
            ran_on=fitted.ran_on,
            working_correlation=correlation,
            doubts=tuple(doubts),
        )

    @property
    def estimates(self) -> np.ndarray:
        """The user's coefficients."""
        return self.regression.coordinates.to_user @ self.beta

    def for_the_user(self, cov: np.ndarray) -> np.ndarray:
        """Return a covariance of the solver's coefficients as one of the user's."""
        return np.asarray(sandwich_product(self.regression.coordinates.to_user, cov))

    @property
    def se(self) -> np.ndarray:
        """The standard errors of the user's coefficients."""
        return np.asarray(standard_errors(self.for_the_user(self.cov)))

    @property
    def with_errors(self) -> Estimates:
        """The user's coefficients and their standard errors."""
        return Estimates(self.estimates, self.se)

    def costly_doubts(self) -> list[Doubt]:
        """Return the doubts that are worth their time only when someone reads the details."""
        regression = self.regression
        if not few_rows.is_worth_checking(regression, regression.inputs.n, len(self.solution.last)):
            return []
        fitted = regression.runner().restored(regression.stage, self.params, self.solution)
        jackknife = few_rows.jackknife_se(regression, fitted)[0]
        excess = few_rows.excess_of(jackknife, self.se)
        return few_rows.doubt_sandwich(regression.coordinates.names, excess)


def _lone_unit(regression: Regression, row: int) -> InputError:
    unit = "row" if regression.rows.cluster is None else "the cluster of row"
    return with_status(
        InputError(
            f"A coefficient rests on {unit} {regression.inputs.index[row]} alone (its leverage "
            "is 1), so this cov_type is undefined. Use 'HC0'."
        ),
        Status.LONE_ROW,
    )
