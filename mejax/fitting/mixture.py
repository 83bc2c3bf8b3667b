"""Choose the number of normals in the law of the true covariates.

BIC decides whether one normal will do. If not, a lighter penalty chooses among the others, since
too few leave a bias that the interval ignores: for a hinge in a gamma covariate at n = 2,000, the
two that BIC takes cover 86%, and three cover 95%.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from .._errors import FitError
from .._jax import Array, Tree
from ..engine.rowwise import at_rows
from ..engine.runner import HostRunner
from ..measurement.covariates import Reading
from ..measurement.mixture import MAX_COMPONENTS, Mixture
from ..methods.model import Model, Record
from ..methods.stacks import structural_stages
from ..methods.view import View
from .regression import Regression
from .signal import Signal, first_member

PENALTY = 3.0  # on the deviance, for each parameter


class _Candidate(NamedTuple):
    mixture: Mixture
    deviance: float
    parameters: int


def _best(candidates: list[_Candidate], penalty: float) -> Mixture:
    return min(candidates, key=lambda own: own.deviance + penalty * own.parameters).mixture


def _reading(record: Record, model: Model, params: Tree) -> Reading:
    return View(model, params, record).reading


def _log_likelihood(reading: Reading, mixture: Mixture, params: Tree) -> Array:
    return mixture.log_likelihood(params, reading)


def with_mixture(
    regression: Regression, runner: HostRunner, signal: Signal, errors: Tree
) -> Regression:
    """With the best mixture, which then starts at its estimate. `errors` are the error's blocks."""
    model, inputs = regression.model, regression.inputs
    readings = at_rows(_reading, regression.record, model, errors)
    weights = regression.weights * inputs.nobs / regression.weights.sum()
    weighted = readings.z.T * weights
    slope = np.linalg.solve(weighted @ readings.z, weighted @ readings.w)
    residuals, given = readings.w - readings.z @ slope, regression.options.components
    candidates = []
    for size in range(1, MAX_COMPONENTS + 1) if given is None else [given]:
        mixture = Mixture.of(size, slope, signal.total - signal.error, residuals, inputs.nobs)
        own = replace(model, covariates=mixture)
        fitted = runner(structural_stages(own)[0].given(own))
        if fitted.solution.status[0]:
            continue
        params = first_member(fitted)["covariates"]
        count = sum(x.size for x in jax.tree.leaves(params))
        each = at_rows(_log_likelihood, readings, mixture, params)
        candidates.append(_Candidate(replace(mixture, first=params), -2 * weights @ each, count))
    if not candidates:
        advice = "Try method='qs'." if given is None else "Try fewer components."
        raise FitError(f"No mixture of normals could be fitted to the readings. {advice}")
    best = _best(candidates, np.log(inputs.nobs))
    if best.size > 1:
        best = _best(candidates, min(PENALTY, np.log(inputs.nobs)))
    return regression.with_model(covariates=best)
