"""Choose the number of normals in the law of the true covariates.

BIC chooses, with two exceptions, since too few leave a bias that the interval ignores. One normal
is not kept if the likelihood ratio rejects it. Where two are chosen, three are used: for a hinge in
a gamma covariate at n = 2,000 two cover 85%, and three cover 95%.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import chdtrc

from .._errors import FitError
from .._types import Array, Tree
from ..engine import BatchRunner, Layout, at_rows, flat_positions
from ..measurement.covariates import Reading
from ..measurement.mixture import MAX_COMPONENTS, Mixture
from ..methods.model import Model, Record
from ..methods.stacks import structural_stages
from ..methods.view import View
from .checks.signal import Signal
from .regression import Regression

NOT_NORMAL = 1e-3  # a p-value


class Candidate(NamedTuple):
    """A mixture that starts at its own estimate, with -2 times its log-likelihood."""

    mixture: Mixture
    deviance: float
    parameters: int


def _reading(record: Record, model: Model, params: Tree) -> Reading:
    return View(model, params, record).reading


def _log_likelihoods(reading: Reading, mixture: Mixture, params: Tree) -> tuple[Array, Array]:
    """Return one row's log-likelihood with its share of the penalty, and without it."""
    return mixture.objective(params, reading), mixture.log_likelihood(params, reading)


def _unit_steps(information: np.ndarray, slopes: int) -> np.ndarray:
    """Return columns that move each parameter by about one standard error.

    The slopes come first and are taken together, so that the maximum that is reached does not
    depend on the basis of the exact columns.
    """
    steps = np.diag(np.diag(information) ** -0.5)
    values, axes = np.linalg.eigh(information[:slopes, :slopes])
    steps[:slopes, :slopes] = axes / np.sqrt(values)
    return steps


def _climbed(
    model: Model, runner: BatchRunner, error_params: Tree, objective: Callable[[Tree], float]
) -> Tree:
    """Return a maximum from which to start Newton, which alone would as soon end on a saddle."""
    from scipy.optimize import minimize  # slow to import, and only needed here

    start = error_params | {"covariates": model.covariates.start(0, 0)}
    layout = Layout.of(start)
    as_batch = jax.tree.map(lambda leaf: leaf[None], start)
    backend = runner.backend_for(structural_stages(model)[0].psi, as_batch, (model,))
    theta = np.asarray(layout.flatten(start))
    positions = layout.positions()["covariates"]
    moving = flat_positions(positions)
    information = np.asarray(backend.sums(theta[None]).meat[0])[np.ix_(moving, moving)]
    steps = np.eye(len(theta))[:, moving] @ _unit_steps(information, positions.slope.size)

    def mixture_at(move: np.ndarray) -> Tree:
        return layout.unflatten(theta + steps @ move)["covariates"]

    def loss(move: np.ndarray) -> float:
        value = objective(mixture_at(move))
        return -value if np.isfinite(value) else np.inf

    @lru_cache(maxsize=1)
    def gradient_and_hessian(*move: float) -> tuple[np.ndarray, np.ndarray]:
        sums = backend.sums((theta + steps @ move)[None])
        score = np.nan_to_num(sums.score[0])
        jacobian = np.nan_to_num(sums.jacobian[0])
        return -score @ steps, -steps.T @ jacobian @ steps

    found = minimize(
        loss,
        np.zeros(len(moving)),
        method="trust-exact",
        jac=lambda move: gradient_and_hessian(*move)[0],
        hess=lambda move: gradient_and_hessian(*move)[1],
        options={
            "gtol": 1e-5,
            "maxiter": 200,
            "initial_trust_radius": 5.0,
            "max_trust_radius": 1e5,
        },
    )
    return mixture_at(found.x)


def _candidates(
    regression: Regression, runner: BatchRunner, signal: Signal, error_params: Tree
) -> Iterator[Candidate]:
    """Yield the mixture of each size that can be fitted, the smallest first."""
    weights = regression.rows.weights
    readings = at_rows(_reading, regression.record, regression.model, error_params)
    weighted = readings.z.T * weights
    slope = np.linalg.solve(weighted @ readings.z, weighted @ readings.w)
    residuals = readings.w - readings.z @ slope

    def totals(mixture: Mixture, params: Tree) -> np.ndarray:
        return np.array(at_rows(_log_likelihoods, readings, mixture, params)) @ weights

    def objective(mixture: Mixture, params: Tree) -> float:
        return totals(mixture, params)[0]

    given = regression.options.components
    for size in range(1, MAX_COMPONENTS + 1) if given is None else [given]:
        spread = signal.total - signal.error
        mixture = Mixture.of(size, slope, spread, residuals, weights, signal.observations)
        model = replace(regression.model, covariates=mixture)
        with np.errstate(all="ignore"):
            start = _climbed(model, runner, error_params, partial(objective, mixture))
        stage = structural_stages(model)[0].given(model)
        fitted = runner.fit(stage, start=error_params | {"covariates": start})
        if fitted.solution.converged[0]:
            params = fitted.params_of(0)["covariates"]
            deviance = -2 * totals(mixture, params)[1] * signal.observations / weights.sum()
            yield Candidate(replace(mixture, first=params), deviance, Layout.of(params).size)


def _rejects(larger: Candidate, smaller: Candidate) -> bool:
    gain = max(smaller.deviance - larger.deviance, 0.0)
    return bool(chdtrc(larger.parameters - smaller.parameters, gain) < NOT_NORMAL)


def choose_mixture(
    regression: Regression, runner: BatchRunner, signal: Signal, error_params: Tree
) -> Mixture:
    """Return the best mixture for the readings, which then starts at its estimate."""
    candidates = {}
    bic = {}
    for candidate in _candidates(regression, runner, signal, error_params):
        size = candidate.mixture.size
        candidates[size] = candidate
        bic[size] = candidate.deviance + candidate.parameters * np.log(signal.observations)
        if size >= 3 and bic[size] > min(bic.values()):
            break  # each size costs a compilation
    if not candidates:
        advice = "Try fewer components." if regression.options.components else "Try method='qs'."
        raise FitError(f"No mixture of normals could be fitted to the readings. {advice}")
    size = min(bic, key=bic.__getitem__)
    if size == 1 and 2 in candidates and _rejects(candidates[2], candidates[1]):
        size = 2
    if size == 2 and 3 in candidates:
        size = 3
    return candidates[size].mixture
