"""The negative binomial's θ in each member of a batch, as `fit` estimates it for a table."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ..._types import Array, Scalar, Tree
from ...engine import BatchRunner
from ...methods.model import Model, Record
from ...methods.stacks import ordinary, stack
from ...methods.view import View
from ..outcomes.glm import LARGEST_LOG_THETA, NEARLY_POISSON, scores_and_theta


def with_theta(model: Model, theta: Scalar) -> Model:
    """Return the model with this θ."""
    return replace(model, outcome=replace(model.glm, theta=theta))


def _moments(params: Tree, record: Record, model: Model) -> Array:
    """Return one row's squared mean, and its squared residual less what Poisson's law explains."""
    view = View(model, params, record)
    mean = model.glm.family.mean(view.recorded.predictors(view.beta, view.at_readings)[0])
    return jnp.array([mean**2, (record.y - mean) ** 2 - record.y])


def estimated_theta(runner: BatchRunner, model: Model, weights: Array) -> np.ndarray:
    """Return each member's θ, or NaN if Newton does not find one from its moment estimate."""
    poisson = with_theta(model.independent, NEARLY_POISSON)
    params = runner.fit(ordinary(poisson).given(poisson)).last
    moments = runner.at_each_row(_moments, params, (poisson,))
    squares, excess = np.einsum("mr,mrk->km", weights, np.where(weights[..., None] > 0, moments, 0))
    start = params | {"log_theta": np.log(squares / excess)}
    fitted = runner.fit_from(stack(poisson, scores_and_theta, after=()).given(poisson), start)
    log_theta = fitted.last["log_theta"]
    is_found = fitted.solution.converged & (log_theta < LARGEST_LOG_THETA)
    return np.where(is_found, np.exp(log_theta), np.nan)
