"""The fit that ignores any error and correlation, from which every other starts."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import FitError, listed
from ..engine import Batch, BatchRunner, Fitted, Status, at_rows
from ..methods import METHODS
from ..methods.model import Model, Record
from ..methods.stacks import Blocks, ordinary, stack
from ..methods.view import View
from ..scores import glm
from .regression import Regression


class Moments(NamedTuple):
    mean: np.ndarray
    slope: np.ndarray  # dμ/dη
    variance: np.ndarray

    @classmethod
    def at(cls, outcome: glm.Glm, eta: np.ndarray) -> "Moments":
        return cls(*at_rows(glm.moments, eta, outcome.family, outcome.theta))

    @classmethod
    def of(cls, regression: Regression, beta: np.ndarray) -> "Moments":
        """In the rows of the fit."""
        eta, offset = regression.observed @ beta, regression.record.offset
        return cls.at(regression.model.glm, eta if offset is None else eta + offset)

    def whitened(self, columns: np.ndarray, prior: np.ndarray | None) -> np.ndarray:
        """∂μ/∂β over the standard deviation."""
        precision = (1.0 if prior is None else prior) / self.variance
        return columns * (self.slope * np.sqrt(precision))[:, None]


def pearson_chi2(regression: Regression, moments: Moments) -> float:
    return float(
        regression.weights @ ((regression.inputs.y - moments.mean) ** 2 / moments.variance)
    )


def dispersion(regression: Regression, beta: np.ndarray) -> float:
    family = regression.options.family
    if family is None or (not family.dispersed and regression.options.corr is None):
        return 1.0
    free = regression.inputs.nobs - len(beta)
    return pearson_chi2(regression, Moments.of(regression, beta)) / free if free else np.nan


def null_means(regression: Regression) -> np.ndarray:
    """Those of the model with only the intercept and the offset."""
    inputs, outcome = regression.inputs, regression.model.independent.glm
    offset, has_constant = inputs.covariates.offset, inputs.recipe.has_constant
    if offset is None and has_constant:
        return np.full(inputs.n, np.average(inputs.y, weights=inputs.weights))
    eta = np.zeros(inputs.n) if offset is None else offset
    if has_constant:
        model = Model(outcome=outcome, exact=1)
        rows = Record(inputs.y, np.ones((inputs.n, 1)), offset=offset)
        runner = BatchRunner(Batch.single(rows, inputs.weights))
        eta = eta + runner.fit(ordinary(model).given(model)).solution.theta[0]
    return Moments.at(outcome, eta).mean


def status_of(fitted: Fitted) -> Status:
    return Status(int(fitted.solution.status[0]))


def _no_finite_estimate(
    regression: Regression, cause: str, free: np.ndarray, scale: np.ndarray
) -> FitError:
    """`free` has a column for each direction in which the solver's coefficients drift."""
    to_user = regression.basis.to_user
    drift = np.linalg.norm(to_user @ free, axis=1) / np.linalg.norm(to_user / scale, axis=1)
    names = [name for name, x in zip(regression.basis.names, drift, strict=True) if x > 1e-5]
    names = [name for name in names if name != "Intercept"] or names
    return FitError(
        f"{cause}, so there is no finite estimate for {listed(names)}. Merge or drop the levels or "
        "terms concerned."
    )


def _refuse_separation(regression: Regression, beta: np.ndarray) -> None:
    """Some rows are fitted at the range's edge, and the rest cannot settle every coefficient."""
    law, y, x = regression.model.glm.family.law, regression.inputs.y, regression.observed
    if law not in ("binomial", "poisson", "negative_binomial") or not np.isfinite(beta).all():
        return
    mu = Moments.of(regression, beta).mean
    edge = (y == 0) & (mu < 1e-7 * (y.mean() or 1))
    if law == "binomial":
        edge |= (y == 1) & (mu > 1 - 1e-7)
    if not edge.any():
        return
    scale = np.linalg.norm(x, axis=0)
    rest = x[~edge] / scale
    sizes, directions = np.linalg.eigh(rest.T @ rest)
    free = directions[:, sizes < 1e-12] / scale[:, None]
    if not free.size:
        return
    cause = f"Separation: a group of {edge.sum()} rows has counts that are all zero"
    if law == "binomial":
        kind = "Complete" if edge.all() else "Partial"
        cause = f"{kind} separation: the response is predicted perfectly in {edge.sum()} rows"
    raise _no_finite_estimate(regression, cause, free, scale)


def _solve_cox(regression: Regression, runner: BatchRunner) -> Fitted:
    stage = ordinary(regression.model).given(regression.model)
    fitted, scale = runner.fit(stage), regression.observed.std(axis=0)
    information = -fitted.solution.jacobian[0] / np.outer(scale, scale)
    if not np.isfinite(information).all():  # the last trial overflowed, but not the last step
        information = -fitted.backend.sums(fitted.solution.last).jacobian[0] / np.outer(
            scale, scale
        )
    if np.isfinite(information).all():
        events = regression.weights @ regression.inputs.y
        sizes, directions = np.linalg.eigh((information + information.T) / (2 * events))
        if (flat := sizes < (1e-6 if fitted.solution.status[0] else 1e-10)).any():
            cause = "Separation: a group has no events, or a covariate orders the events perfectly"
            raise _no_finite_estimate(
                regression, cause, directions[:, flat] / scale[:, None], scale
            )
    if fitted.solution.status[0]:
        raise FitError(
            f"The Cox model has no estimate: {status_of(fitted).message}. That is usually "
            "separation: a group has no events, or a covariate orders the events perfectly."
        )
    return fitted


def _solve_glm(regression: Regression, runner: BatchRunner) -> Fitted:
    model, family = regression.model, regression.model.glm.family
    stage = ordinary(model).given(model.independent)
    fitted = runner.fit(stage)
    if not fitted.solution.status[0] and fitted.solution.steps[0] <= 7:
        return fitted  # under separation, it takes many more steps to come near infinity
    if fitted.solution.status[0]:
        _refuse_separation(regression, fitted.last["beta"][0])
        constant = regression.basis.constant
        if constant is not None:  # the usual start can lie outside the family's range
            mean = np.average(regression.inputs.y, weights=regression.weights)
            level = at_rows(family.link.forward, mean[None])[0]
            fitted = runner.fit(
                stage, start={"beta": np.pad(level * constant, (0, model.columns.count))}
            )
        if fitted.solution.status[0] and not family.is_canonical:  # scoring can crawl or cycle
            newton = runner.fit(METHODS["naive"].build(model.independent))
            fitted = runner.fit(stage, start={"beta": newton.last["beta"][0]})
    _refuse_separation(regression, fitted.last["beta"][0])
    if fitted.solution.status[0]:
        unbounded = family.link.name in ("log", "logit") and family.domain != "unit"
        hint = (
            ""
            if unbounded
            else " The means may be at the edge of the family's range; try another link."
        )
        raise FitError(
            f"The {family.name} model with {family.link.name} link has no estimate: "
            f"{status_of(fitted).message}.{hint}"
        )
    return fitted


def solve_ordinary(regression: Regression, runner: BatchRunner) -> Fitted:
    return (_solve_cox if regression.inputs.is_survival else _solve_glm)(regression, runner)


def _with_theta(view: View) -> Blocks:
    row, log_theta = view.recorded, view.params["log_theta"]
    outcome = replace(view.model.glm, theta=jnp.exp(log_theta))
    mu = outcome.family.mean(row.predictors(view.beta, view.at_readings)[0])
    return {
        "beta": outcome.pieces(view.beta, row, view.at_readings, fisher=True),
        "log_theta": jax.grad(glm.negative_binomial_log_likelihood)(log_theta, row.y, mu),
    }


def with_estimated_theta(regression: Regression) -> Regression:
    """The negative binomial's θ by maximum likelihood, from the Poisson fit and a moment start."""

    def at(theta: float) -> Regression:
        return regression.with_model(outcome=replace(regression.model.glm, theta=theta))

    runner, y, weights = regression.runner(), regression.inputs.y, regression.weights
    beta = solve_ordinary(at(1e12), runner).last["beta"][0]
    mu, model = Moments.of(regression, beta).mean, regression.model.independent
    excess = weights @ ((y - mu) ** 2 - y)
    for start in (weights @ mu**2 / excess, 1.0, 0.05) if excess > 0 else ():
        stage = stack(model, _with_theta, ()).given(model)
        fitted = runner.fit(stage, start={"beta": beta, "log_theta": np.log(start)})
        if not fitted.solution.status[0] and fitted.last["log_theta"][0] < 16:
            return at(float(np.exp(fitted.last["log_theta"][0])))
    raise FitError(
        "The counts are not overdispersed, so the negative binomial's theta has no finite "
        "estimate. Use family='poisson'."
    )
