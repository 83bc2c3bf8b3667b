"""Run a regression's fits, and name the cause when one fails."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from .._errors import FitError, listed
from .._jax import Tree
from ..engine.estimator import Fitted, HostRunner, Staged
from ..engine.newton import Status
from ..engine.rowwise import at_rows
from ..scores import glm, methods, stacks
from ..scores.families import Family
from .regression import Regression


def moments(
    family: Family, eta: np.ndarray, theta: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """μ, dμ/dη and V(μ) at each linear predictor."""
    return at_rows(glm.moments, eta, family, theta)


def predictor(regression: Regression, beta: np.ndarray) -> np.ndarray:
    return regression.observed @ beta + regression.record.get("offset", 0.0)


def _status(fitted: Fitted) -> Status:
    return Status(int(fitted.solution.status[0]))


def _refuse_separation(regression: Regression, beta: np.ndarray) -> None:
    """Some rows are fitted at the range's edge, and the rest cannot settle every coefficient."""
    family, y, x = regression.model.family, regression.inputs.y, regression.observed
    if (
        family.law not in ("binomial", "poisson", "negative_binomial")
        or not np.isfinite(beta).all()
    ):
        return
    mu = moments(family, predictor(regression, beta), 1.0)[0]
    edge = ((y == 0) & (mu < 1e-7 * (y.mean() or 1))) | (
        (y == 1) & (mu > 1 - 1e-7) & (family.law == "binomial")
    )
    if not edge.any():
        return
    scale = np.linalg.norm(x, axis=0)
    rest = x[~edge] / scale
    sizes, directions = np.linalg.eigh(rest.T @ rest)
    free = directions[:, sizes < 1e-12] / scale[:, None]
    if not free.size:
        return
    to_user = regression.basis.to_user
    drifting = np.linalg.norm(to_user @ free, axis=1) > 1e-5 * np.linalg.norm(
        to_user / scale, axis=1
    )
    names = [name for name, drifts in zip(regression.basis.names, drifting, strict=True) if drifts]
    names = [name for name in names if name != "Intercept"] or names
    if family.law == "binomial":
        cause = (
            f"{'Complete' if edge.all() else 'Partial'} separation: the response is predicted "
            f"perfectly in {edge.sum()} rows"
        )
    else:
        cause = f"Separation: a group of {edge.sum()} rows has counts that are all zero"
    raise FitError(
        f"{cause}, so there is no finite estimate for {listed(names)}. Merge or drop the levels or "
        "terms concerned."
    )


def solve_ordinary(regression: Regression, runner: HostRunner) -> Fitted:
    """The GLM that ignores any error and correlation. Every other fit starts from it."""
    model, known = regression.model, regression.known
    stage = stacks.ordinary(model).given(known)
    fitted = runner(stage)
    if _status(fitted) != Status.CONVERGED:
        _refuse_separation(regression, fitted.last["beta"][0])
        constant = regression.basis.constant
        if constant is not None:  # the usual start can lie outside the family's range
            level = at_rows(
                model.family.link.forward,
                np.average(regression.inputs.y, weights=regression.weights)[None],
            )[0]
            fitted = runner(
                stage, start={"beta": np.pad(level * constant, (0, model.size - model.exact))}
            )
        if (
            _status(fitted) != Status.CONVERGED and not model.family.is_canonical
        ):  # Fisher scoring can crawl or cycle
            newton = runner(methods.build(model.without_correlation, "naive").given(known))
            fitted = runner(stage, start={"beta": newton.last["beta"][0]})
    _refuse_separation(regression, fitted.last["beta"][0])
    if _status(fitted) != Status.CONVERGED:
        hint = (
            ""
            if model.family.link.name in ("log", "logit") and model.family.domain != "unit"
            else " The means may be at the edge of the family's range; try another link."
        )
        raise FitError(
            f"The {model.family.name} model with {model.family.link.name} link has no estimate: "
            f"{_status(fitted).message}.{hint}"
        )
    return fitted


@lru_cache(maxsize=32)
def _with_theta(model: Any) -> Staged:
    def psi(params: Tree, record: Tree, known: Tree) -> Tree:
        x, offset, y = stacks.observed(model, record), record.get("offset", 0.0), record["y"]
        mu = model.family.mean(x @ params["beta"] + offset)
        return {
            "beta": glm.quasi_score(
                params["beta"],
                x,
                y,
                offset,
                model.family,
                jax.numpy.exp(params["log_theta"]),
                fisher=True,
            ),
            "log_theta": jax.grad(glm.negative_binomial_log_likelihood)(params["log_theta"], y, mu),
        }

    return Staged(psi, None)


def estimate_theta(regression: Regression) -> float:
    """The negative binomial's θ by maximum likelihood, from the Poisson fit and a moment start."""
    poisson = replace(regression, known=regression.known | {"theta": 1e12})
    beta = solve_ordinary(poisson, poisson.runner()).last["beta"][0]
    y = regression.inputs.y
    weights = regression.weights
    mu = moments(regression.model.family, predictor(regression, beta), 1.0)[0]
    excess = weights @ ((y - mu) ** 2 - y)
    if excess > 0:
        stage, runner = _with_theta(regression.model).given(regression.known), regression.runner()
        for start in (weights @ mu**2 / excess, 1.0, 0.05):
            fitted = runner(stage, start={"beta": beta, "log_theta": np.log(start)})
            if _status(fitted) == Status.CONVERGED and fitted.last["log_theta"][0] < 16:
                return float(np.exp(fitted.last["log_theta"][0]))
    raise FitError(
        "The counts are not overdispersed, so the negative binomial's theta has no finite "
        "estimate. Use family='poisson'."
    )


def solve_method(regression: Regression, runner: HostRunner, method: str) -> Fitted:
    model = regression.model
    fitted = runner(methods.build(model, method).given(regression.known))
    status = _status(fitted)
    if status == Status.CONVERGED:
        return fitted
    if method in ("cs", "conditional"):
        others = [name for name in methods.suitable(model) if name not in (method, "naive")]
        raise FitError(
            f"The {methods.METHODS[method].title} has no root near the naive fit "
            f"({status.message}). That happens with a large error and few rows. Try method= "
            f"{listed(map(repr, others))}."
        )
    what = f"The GEE with corr='{model.corr}'" if regression.is_gee else f"Method '{method}'"
    raise FitError(f"{what} has no estimate: {status.message}.")
