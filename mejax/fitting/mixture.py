"""Choose the number of normals in the law of the true covariates.

BIC chooses, with two exceptions, since too few leave a bias that the interval ignores. One normal
is not kept if the likelihood ratio rejects it. Where two are chosen, three are used: for a hinge in
a gamma covariate at n = 2,000 two cover 85%, and three cover 95%.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc

from .._errors import FitError
from .._jax import Array, Tree
from ..engine import BatchRunner, Layout, at_rows
from ..measurement.covariates import Reading
from ..measurement.mixture import MAX_COMPONENTS, Mixture
from ..methods.model import Model, Record
from ..methods.stacks import structural_stages
from ..methods.view import View
from .regression import Regression
from .signal import Signal, first_member

NOT_NORMAL = 1e-3  # a p-value


class Candidate(NamedTuple):
    mixture: Mixture
    deviance: float
    parameters: int


def _reading(record: Record, model: Model, params: Tree) -> Reading:
    return View(model, params, record).reading


def _log_likelihoods(reading: Reading, mixture: Mixture, params: Tree) -> tuple[Array, Array]:
    return mixture.objective(params, reading), mixture.log_likelihood(params, reading)


def _unit_steps(information: np.ndarray, slopes: int) -> np.ndarray:
    """Columns of about one standard error in each parameter.

    The slopes come first and are taken together, so that the maximum that is reached does not
    depend on the basis of the exact columns.
    """
    steps = np.diag(np.diag(information) ** -0.5)
    values, axes = np.linalg.eigh(information[:slopes, :slopes])
    steps[:slopes, :slopes] = axes / np.sqrt(values)
    return steps


def _climbed(
    model: Model, runner: BatchRunner, errors: Tree, objective: Callable[..., float]
) -> Tree:
    """A maximum from which to start Newton, which alone would as soon end on a saddle."""
    from scipy.optimize import minimize  # slow to import, and only needed here

    start = errors | {"covariates": model.covariates.start(0, 0)}
    layout, members = Layout.of(start), jax.tree.map(lambda x: x[None], start)
    problem = runner.backend_for(structural_stages(model)[0].psi, members, (model,))
    theta = layout.flatten(start)
    positions = layout.positions()["covariates"]
    own = np.concatenate([x.ravel() for x in positions])
    meat = problem.sums(theta[None]).meat[0][np.ix_(own, own)]
    steps = np.eye(len(theta))[:, own] @ _unit_steps(meat, positions.slope.size)

    def moved(step: Any) -> np.ndarray:
        return theta + steps @ step

    def loss(step: np.ndarray) -> float:
        value = objective(layout.unflatten(moved(step))["covariates"])
        return -value if np.isfinite(value) else np.inf

    @lru_cache(maxsize=1)
    def slopes(*step: float) -> tuple[np.ndarray, np.ndarray]:
        score, jacobian, _ = (np.nan_to_num(x[0]) for x in problem.sums(moved(step)[None]))
        return -score @ steps, -steps.T @ jacobian @ steps

    found = minimize(
        loss,
        np.zeros(len(own)),
        method="trust-exact",
        jac=lambda step: slopes(*step)[0],
        hess=lambda step: slopes(*step)[1],
        options={
            "gtol": 1e-5,
            "maxiter": 200,
            "initial_trust_radius": 5.0,
            "max_trust_radius": 1e5,
        },
    )
    return layout.unflatten(moved(found.x))["covariates"]


def _fits(
    regression: Regression, runner: BatchRunner, signal: Signal, errors: Tree
) -> Iterator[Candidate]:
    """Each size that can be fitted."""
    model, nobs, weights = regression.model, regression.inputs.nobs, regression.weights
    readings = at_rows(_reading, regression.record, model, errors)
    weighted = readings.z.T * weights
    slope = np.linalg.solve(weighted @ readings.z, weighted @ readings.w)
    residuals, given = readings.w - readings.z @ slope, regression.options.components

    def totals(mixture: Mixture, params: Tree) -> np.ndarray:
        return np.array(at_rows(_log_likelihoods, readings, mixture, params)) @ weights

    for size in range(1, MAX_COMPONENTS + 1) if given is None else [given]:
        mixture = Mixture.of(size, slope, signal.total - signal.error, residuals, weights, nobs)
        own = replace(model, covariates=mixture)
        with np.errstate(all="ignore"):
            start = _climbed(own, runner, errors, lambda at, m=mixture: totals(m, at)[0])
        fitted = runner.fit(
            structural_stages(own)[0].given(own), start=errors | {"covariates": start}
        )
        if not fitted.solution.status[0]:
            params = first_member(fitted)["covariates"]
            deviance = -2 * totals(mixture, params)[1] * nobs / weights.sum()
            yield Candidate(replace(mixture, first=params), deviance, Layout.of(params).size)


def _rejects(larger: Candidate, smaller: Candidate) -> bool:
    gain = max(smaller.deviance - larger.deviance, 0.0)
    return bool(chdtrc(larger.parameters - smaller.parameters, gain) < NOT_NORMAL)


def with_mixture(
    regression: Regression, runner: BatchRunner, signal: Signal, errors: Tree
) -> Regression:
    """With the best mixture, which then starts at its estimate. `errors` are the error's blocks."""
    fits, bic = {}, {}
    for fit in _fits(regression, runner, signal, errors):
        size = fit.mixture.size
        fits[size], bic[size] = fit, fit.deviance + fit.parameters * np.log(regression.inputs.nobs)
        if size >= 3 and bic[size] > min(bic.values()):
            break  # each size costs a compilation
    if not fits:
        advice = "Try fewer components." if regression.options.components else "Try method='qs'."
        raise FitError(f"No mixture of normals could be fitted to the readings. {advice}")
    size = min(bic, key=bic.__getitem__)
    if size == 1 and 2 in fits and _rejects(fits[2], fits[1]):
        size = 2
    if size == 2 and 3 in fits:
        size = 3
    return regression.with_model(covariates=fits[size].mixture)
