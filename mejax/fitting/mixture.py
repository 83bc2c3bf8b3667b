"""Choose the number of normals in the law of the true covariates.

BIC chooses, but where it takes two, three are used. Two leave a bias that the interval ignores. For
a hinge in a gamma covariate at n = 2,000 they cover 85%, and three cover 95%.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from .._errors import FitError
from .._jax import Array, Tree
from ..engine.layout import Layout
from ..engine.rowwise import at_rows
from ..engine.runner import HostRunner
from ..measurement.covariates import Reading
from ..measurement.mixture import MAX_COMPONENTS, Mixture
from ..methods.model import Model, Record
from ..methods.stacks import structural_stages
from ..methods.view import View
from .regression import Regression
from .signal import Signal, first_member


def _reading(record: Record, model: Model, params: Tree) -> Reading:
    return View(model, params, record).reading


def _log_likelihoods(reading: Reading, mixture: Mixture, params: Tree) -> tuple[Array, Array]:
    return mixture.objective(params, reading), mixture.log_likelihood(params, reading)


def _climbed(
    model: Model, runner: HostRunner, errors: Tree, objective: Callable[..., float]
) -> Tree:
    """A maximum from which to start Newton, which alone would as soon end on a saddle."""
    from scipy.optimize import minimize  # slow to import, and only needed here

    start = errors | {"covariates": model.covariates.start(0, 0)}
    layout, members = Layout.of(start), jax.tree.map(lambda x: x[None], start)
    problem = runner.problem(structural_stages(model)[0].psi, members, (model,))
    theta = layout.flatten(start)
    own = np.concatenate([x.ravel() for x in layout.positions()["covariates"]])
    scale = np.sqrt(np.diag(problem.sums(theta[None]).meat[0])[own])  # about 1 / standard error

    def moved(step: Any) -> np.ndarray:
        return theta + np.bincount(own, step / scale, len(theta))

    def loss(step: np.ndarray) -> float:
        value = objective(layout.unflatten(moved(step))["covariates"])
        return -value if np.isfinite(value) else np.inf

    @lru_cache(maxsize=1)
    def slopes(*step: float) -> tuple[np.ndarray, np.ndarray]:
        score, jacobian, _ = (np.nan_to_num(x[0]) for x in problem.sums(moved(step)[None]))
        return -score[own] / scale, -jacobian[np.ix_(own, own)] / np.outer(scale, scale)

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
    regression: Regression, runner: HostRunner, signal: Signal, errors: Tree
) -> Iterator[tuple[Mixture, float]]:
    """Each size that can be fitted, with its BIC."""
    model, nobs, weights = regression.model, regression.inputs.nobs, regression.weights
    readings = at_rows(_reading, regression.record, model, errors)
    weighted = readings.z.T * weights
    slope = np.linalg.solve(weighted @ readings.z, weighted @ readings.w)
    residuals, given = readings.w - readings.z @ slope, regression.options.components

    def totals(mixture: Mixture, params: Tree) -> np.ndarray:
        return np.array(at_rows(_log_likelihoods, readings, mixture, params)) @ weights

    for size in range(1, MAX_COMPONENTS + 1) if given is None else [given]:
        mixture = Mixture.of(size, slope, signal.total - signal.error, residuals, nobs)
        own = replace(model, covariates=mixture)
        with np.errstate(all="ignore"):
            start = _climbed(own, runner, errors, lambda at, m=mixture: totals(m, at)[0])
        fitted = runner(structural_stages(own)[0].given(own), start=errors | {"covariates": start})
        if not fitted.solution.status[0]:
            params = first_member(fitted)["covariates"]
            deviance = -2 * totals(mixture, params)[1] * nobs / weights.sum()
            yield replace(mixture, first=params), deviance + Layout.of(params).size * np.log(nobs)


def with_mixture(
    regression: Regression, runner: HostRunner, signal: Signal, errors: Tree
) -> Regression:
    """With the best mixture, which then starts at its estimate. `errors` are the error's blocks."""
    mixtures, criteria = {}, {}
    for mixture, bic in _fits(regression, runner, signal, errors):
        mixtures[mixture.size], criteria[mixture.size] = mixture, bic
        if mixture.size >= 3 and bic > min(criteria.values()):
            break  # each size costs a compilation
    if not mixtures:
        advice = "Try fewer components." if regression.options.components else "Try method='qs'."
        raise FitError(f"No mixture of normals could be fitted to the readings. {advice}")
    size = min(criteria, key=criteria.__getitem__)
    return regression.with_model(covariates=mixtures[3 if size == 2 and 3 in mixtures else size])
