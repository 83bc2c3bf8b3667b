"""Quadrature over the true covariates and the readings of a regression design."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from .._linalg import solve_definite, square_root
from .._types import Array
from ..laws import Independent, Law
from ..laws.internals import mean_vector, quadrature_effort, rules, vector_nodes

FEWEST_NODES = 7  # with fewer for each axis, quasi-Monte Carlo does better


class Grid(NamedTuple):
    """The nodes of a rule. Each array has a first axis of nodes."""

    x: Array
    w: Array  # the mean reading
    deviations: Array | None  # of several readings: any rows with the right sums of squares
    weights: Array


def general_grid(x: Law, error: Law, readings: int, resolution: float, budget: int) -> Grid | None:
    """Return the product of the laws' own rules, or None if it needs over `budget` nodes."""
    laws = [x, *[error] * readings]
    effort = quadrature_effort(Independent(*laws))
    if effort is None:
        return None
    count = min(64, int((budget / math.prod(effort)) ** (1 / len(effort))))
    if count < FEWEST_NODES:
        return None
    points, weights = rules.product([vector_nodes(law, round(count * resolution)) for law in laws])
    errors = jnp.stack(points[1:], axis=1)
    mean_error = errors.mean(axis=1)
    deviations = errors - mean_error[:, None] if readings > 1 else None
    return Grid(x=points[0], w=points[0] + mean_error, deviations=deviations, weights=weights)


def normal_grid(
    x: Law,
    error: Law,
    readings: int,
    resolution: float,
    budget: int,
    *,
    slopes: Array,
    gaussian_degree: int | None,
    is_built_in: bool,
) -> Grid | None:
    """Return a rule for normal X and errors, or None if it needs over `budget` nodes.

    Given W, y depends on X along `slopes` only, which saves all the other axes of X.
    `gaussian_degree` is the degree of the polynomial, if the response is gaussian.
    """
    contrast_axes = (readings - 1) * x.dim
    contrast_nodes = (
        3 if is_built_in else 7
    )  # the scatter enters the built-in scores about linearly
    affordable = int((budget / contrast_nodes**contrast_axes) ** (1 / (x.dim + 1)))
    count = min(22 if x.dim > 2 else 64, affordable)
    if count < FEWEST_NODES:
        return None
    reading_rule = rules.hermite_cube(round(count * resolution), x.dim)
    truth_rule = rules.hermite(round(min(count, 24) * resolution))
    if gaussian_degree is not None and x.dim == 1 and contrast_axes < 3:
        # The quasi-score's 1/v has poles near the real axis.
        nodes, shares = rules.normal_grid(round(281 * resolution), 9 + gaussian_degree / 2)
        reading_rule = (nodes[:, None], shares)
        if is_built_in:
            truth_rule = rules.hermite(2 * gaussian_degree + 1)
    factors = [reading_rule, truth_rule]
    if contrast_axes:
        factors.append(rules.hermite_cube(contrast_nodes, contrast_axes))
    points, weights = rules.product(factors)

    error_cov = error.cov / readings
    centred_reading = points[0] @ square_root(x.cov + error_cov).T
    error_share = solve_definite(x.cov + error_cov, error_cov)
    mean_given_reading = mean_vector(x) + centred_reading - centred_reading @ error_share
    cov_given_reading = error_cov - error_cov @ error_share
    variance = slopes @ cov_given_reading @ slopes
    sd = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
    direction = jnp.where(variance > 0, cov_given_reading @ slopes / sd, 0.0)
    deviations = None
    if contrast_axes:
        deviations = points[2].reshape(len(weights), -1, x.dim) @ square_root(error.cov).T
    return Grid(
        x=mean_given_reading + points[1][:, None] * direction,
        w=mean_vector(x) + mean_vector(error) + centred_reading,
        deviations=deviations,
        weights=weights,
    )
