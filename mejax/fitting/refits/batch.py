"""Fit a regression's stack to each member of a batch, under the decisions that it already has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import Array, Scalar, Tree
from ...engine import Batch, BatchRunner, Fitted, standard_errors
from ...methods.model import Model
from ..covariance import Reporting, for_the_user, with_engine_covariance
from ..leverage import Estimates
from ..regression import Regression
from ..screen import screened


class Refits(NamedTuple):
    """A batch of fits that have been screened. Each has the sandwich of independent rows."""

    regression: Regression
    model: Model
    runner: BatchRunner
    fitted: Fitted

    def estimates(self, nobs: Scalar) -> tuple[Estimates, np.ndarray]:
        """Return the user's coefficients with the regression's covariance, and each status.

        The members must be in the regression's own clusters, if it has any.
        """
        regression = self.regression
        fitted = with_engine_covariance(regression, self.fitted, regression.cov_type)
        reporting = Reporting.of(regression)
        tally = reporting.tally(self.runner, fitted, self.model, nobs)
        found = for_the_user(reporting.coefficients(fitted, tally), regression.coordinates.to_user)
        return Estimates(found.value, standard_errors(found.cov)), np.asarray(
            fitted.solution.status
        )


def refit(
    regression: Regression,
    *,
    batch: Batch | None = None,
    model: Model | None = None,
    varying: Sequence[Array] = (),
    starts: Tree = None,
    expected_fits: int = 1,
) -> Refits:
    """Fit each member of a batch.

    Args:
        regression: The regression whose stack is solved.
        batch: The data sets, if they are not its own rows.
        model: The model, if it is not its own.
        varying: The arrays of that model that have an axis of members.
        starts: Starting values with an axis of members, or of 1, in place of the usual stages.
        expected_fits: How many fits the whole job has.
    """
    model = model or regression.model
    runner = BatchRunner(
        batch or regression.batch, varying=varying, expected_fits=expected_fits, is_one_off=True
    )
    stage = regression.stage.given(model)
    fitted = runner.fit(stage) if starts is None else runner.fit_from(stage, starts)
    return Refits(regression, model, runner, screened(runner, fitted, regression.method, model))
