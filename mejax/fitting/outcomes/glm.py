"""A generalised linear model: its choices, its ordinary fit, and why that may not exist."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ... import methods
from ..._errors import FitError, InputError, with_status
from ..._jax import numbers, require
from ..._types import Tree
from ...engine import Batch, BatchRunner, Fitted, Status, at_rows
from ...formula.inputs import Inputs
from ...formula.recipe import Recipe
from ...methods.model import Model, Record
from ...methods.stacks import Blocks, ordinary, stack
from ...methods.view import View
from ...scores import glm
from ...scores.families import Family, as_family
from ...scores.quadrature import WIDEST
from .base import OutcomeKind, no_finite_estimate, require_several_clusters, status_of

if TYPE_CHECKING:
    from ..regression import Regression

# Under separation, Newton takes many more steps than this to come near infinity.
FEW_STEPS = 7
NEARLY_POISSON = 1e12  # a value of θ
LARGEST_LOG_THETA = 16


class Moments(NamedTuple):
    """The mean of the response in each row, its slope in the linear predictor, and its variance."""

    mean: np.ndarray
    slope: np.ndarray
    variance: np.ndarray

    @classmethod
    def at(cls, scores: glm.Glm, predictor: np.ndarray) -> "Moments":
        """Return the moments at these values of the linear predictor."""
        return cls(*at_rows(glm.moments, predictor, scores.family, scores.theta))

    @classmethod
    def of(cls, regression: "Regression", beta: np.ndarray) -> "Moments":
        """Return the moments in the rows of a regression, at the solver's coefficients."""
        predictor = regression.observed @ beta
        if regression.record.offset is not None:
            predictor = predictor + np.asarray(regression.record.offset)
        return cls.at(regression.model.glm, predictor)


def whitened_basis(columns: np.ndarray, moments: Moments, weights: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis of ∂μ/∂β over the standard deviation, for these columns."""
    scale = moments.slope * np.sqrt(weights / moments.variance)
    return np.linalg.qr(columns * scale[:, None])[0]


def hat_values(regression: "Regression", moments: Moments) -> np.ndarray:
    """Return the diagonal of an ordinary fit's hat matrix, for one copy of each row."""
    basis = whitened_basis(regression.observed, moments, regression.rows.weights)
    return (basis**2).sum(axis=1) / regression.rows.copies


def null_means(regression: "Regression") -> np.ndarray:
    """Return the means of the model with only the intercept and the offset."""
    inputs = regression.inputs
    scores = regression.model.independent.glm
    weights = regression.rows.weights
    offset = inputs.covariates.offset
    if offset is None and inputs.recipe.has_constant:
        return np.full(inputs.n, np.average(inputs.y, weights=weights))
    predictor = np.zeros(inputs.n) if offset is None else offset
    if inputs.recipe.has_constant:
        model = Model(outcome=scores, exact=1)
        table = Record(inputs.y, np.ones((inputs.n, 1)), offset=offset)
        fitted = BatchRunner(Batch.single(table, weights)).fit(ordinary(model).given(model))
        predictor = predictor + fitted.solution.theta[0]
    return Moments.at(scores, predictor).mean


@dataclass(frozen=True, kw_only=True)
class GlmOutcome(OutcomeKind):
    """A GLM whose rows are fitted as if they were independent.

    Attributes:
        theta: The negative binomial's θ, if the user gave it.
        corr: What the user gave as `corr=`. Here it is None or "independence".
    """

    family: Family = as_family("gaussian")  # noqa: RUF009  (a family is immutable)
    theta: float | None = None
    corr: Any = None

    @classmethod
    def recognises(cls, recipe: Recipe, choices: dict[str, Any]) -> bool:
        return True

    @classmethod
    def checked(cls, choices: dict[str, Any]) -> Self:
        if choices["ties"] is not None:
            raise InputError("ties= is for a Cox model, with Surv() as the response.")
        name = "gaussian" if choices["family"] is None else choices["family"]
        family = as_family(name, choices["link"])
        theta = choices["theta"]
        if theta is not None:
            if family.law != "negative_binomial":
                raise InputError("theta= is for family='negative_binomial'.")
            theta = float(numbers("theta", theta))
            require(theta, lambda value: value > 0, "theta must be positive")
        return cls(family=family, theta=theta, corr=choices["corr"])

    def scores(self, inputs: Inputs) -> glm.Glm:
        if inputs.rows.cluster is None and (self.corr is not None or inputs.time is not None):
            raise InputError(
                "corr= and time= need cluster=, the column that says which rows belong together."
            )
        require_several_clusters(inputs.rows)
        return glm.Glm(family=self.family, theta=self.theta or 1.0)

    @property
    def is_dispersed(self) -> bool:
        return self.family.dispersed

    @property
    def estimates_dispersion(self) -> bool:
        return self.is_dispersed or self.corr is not None

    @property
    def has_parameters_to_estimate(self) -> bool:
        return self.family.law == "negative_binomial" and self.theta is None

    def estimated_parameters(self, regression: "Regression") -> dict[str, float]:
        """Return the negative binomial's θ by maximum likelihood, if it was not given."""
        if not self.has_parameters_to_estimate:
            return {}
        runner = regression.runner()
        poisson = regression.deciding(parameters={"theta": NEARLY_POISSON})
        beta = self.solve_ordinary(poisson, runner).last["beta"][0]
        mean = Moments.of(regression, beta).mean
        y = regression.inputs.y
        weights = regression.rows.weights
        excess = weights @ ((y - mean) ** 2 - y)
        model = regression.model.independent
        stage = stack(model, scores_and_theta, after=()).given(model)
        starts = (weights @ mean**2 / excess, 1.0, 0.05) if excess > 0 else ()  # moments first
        for start in starts:
            fitted = runner.fit(stage, start={"beta": beta, "log_theta": np.log(start)})
            log_theta = fitted.last["log_theta"][0]
            if fitted.solution.converged[0] and log_theta < LARGEST_LOG_THETA:
                return {"theta": float(np.exp(log_theta))}
        raise with_status(
            FitError(
                "The counts are not overdispersed, so the negative binomial's theta has no finite "
                "estimate. Use family='poisson'."
            ),
            Status.SINGULAR,
        )

    def solve_ordinary(self, regression: "Regression", runner: BatchRunner) -> Fitted:
        model = regression.model.independent
        stage = ordinary(model).given(model)
        fitted = runner.fit(stage)
        if fitted.solution.converged[0] and fitted.solution.steps[0] <= FEW_STEPS:
            return fitted
        _refuse_separation(regression, fitted.last["beta"][0])
        if fitted.solution.converged[0]:
            return fitted

        constant = regression.coordinates.constant
        if constant is not None:  # the usual start can lie outside the family's range
            mean = np.average(regression.inputs.y, weights=regression.rows.weights)
            level = at_rows(self.family.link.forward, mean[None])[0]
            start = np.pad(level * constant, (0, model.columns.count))
            fitted = runner.fit(stage, start={"beta": start})
        if not fitted.solution.converged[0] and not self.family.is_canonical:
            # Fisher scoring can crawl or cycle, where Newton's own steps do not.
            by_newton = runner.fit(methods.NAIVE.build(model))
            fitted = runner.fit(stage, start={"beta": by_newton.last["beta"][0]})
        _refuse_separation(regression, fitted.last["beta"][0])
        if not fitted.solution.converged[0]:
            raise self._no_estimate(status_of(fitted))
        return fitted

    def _no_estimate(self, status: Status) -> FitError:
        family = self.family
        message = f"The {family.name} model with {family.link.name} link has no estimate: "
        message += f"{status.message}."
        if family.link.name not in ("log", "logit") or family.domain == "unit":
            message += " The means may be at the edge of the family's range; try another link."
        return with_status(FitError(message), status)

    def leverages(self, regression: "Regression", params: Tree) -> np.ndarray | None:
        if regression.method.corrects:
            return None
        return hat_values(regression, Moments.of(regression, params["beta"]))

    def cause_of_failure(self, status: Status) -> str:
        link = self.family.link.name
        if status != Status.NON_FINITE:
            return status.message
        if link in WIDEST:
            return "the error alone moves the mean across nearly its whole range"
        return f"with the {link} link, the error can take a mean outside the family's range"


def scores_and_theta(view: View) -> Blocks:
    """Return the equations of the ordinary fit, stacked with the score of log θ."""
    row = view.recorded
    log_theta = view.params["log_theta"]
    scores = replace(view.model.glm, theta=jnp.exp(log_theta))
    mean = scores.family.mean(row.predictors(view.beta, view.at_readings)[0])
    return {
        "beta": scores.pieces(view.beta, row, view.at_readings, fisher=True),
        "log_theta": jax.grad(glm.negative_binomial_log_likelihood)(log_theta, row.y, mean),
    }


def _refuse_separation(regression: "Regression", beta: np.ndarray) -> None:
    """Refuse a fit in which some rows are at the range's edge, and the rest cannot settle it."""
    law = regression.model.glm.family.law
    if law not in ("binomial", "poisson", "negative_binomial") or not np.isfinite(beta).all():
        return
    y = regression.inputs.y
    mean = Moments.of(regression, beta).mean
    at_edge = (y == 0) & (mean < 1e-7 * (regression.rows.mean(y) or 1))
    if law == "binomial":
        at_edge |= (y == 1) & (mean > 1 - 1e-7)
    if not at_edge.any():
        return
    scale = np.linalg.norm(regression.observed, axis=0)
    inside = regression.observed[~at_edge] / scale
    sizes, directions = np.linalg.eigh(inside.T @ inside)
    free = directions[:, sizes < 1e-12] / scale[:, None]
    if not free.size:
        return
    count = regression.rows.count(at_edge)
    cause = f"Separation: a group of {count} rows has counts that are all zero"
    if law == "binomial":
        extent = "Complete" if at_edge.all() else "Partial"
        cause = f"{extent} separation: the response is predicted perfectly in {count} rows"
    raise no_finite_estimate(regression, cause, free, scale)
