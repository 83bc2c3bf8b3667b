"""Models of the true covariates X given the exact ones z, for readings with classical error."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._jax import frozen_tree
from .._linalg import solve_definite, symmetric, upper
from .._types import Array, Scalar, Tree
from ..engine import is_negative_definite
from ..laws import Law
from ..scores.row import Posterior
from .classical import mean_vector

Components = list[tuple[Scalar, Posterior]]  # normal laws, each with its weight


class Reading(NamedTuple):
    """What a model of X sees of one row.

    Attributes:
        w: The readings less the mean of their error, with shape (terms,).
        error: The covariance S of that error, with shape (terms, terms).
        z: The exact covariates, with shape (regressors,).
    """

    w: Array
    error: Array
    z: Array


class CovariateMoments(NamedTuple):
    """The mean A'z and the covariance Σ of X given z.

    Attributes:
        slope: The matrix A, with shape (regressors, terms).
        spread: The upper triangle of Σ, or its diagonal where that is all that is estimated.
    """

    slope: Array
    spread: Array


def updated(prior: Posterior, row: Reading) -> Posterior:
    """Return the law of X given w, from its normal law given z.

    The mean is w - S (Σ + S)⁻¹ (w - A'z), and the covariance is S - S (Σ + S)⁻¹ S.
    """
    gain = solve_definite(prior.cov + row.error, row.error).T
    return Posterior(row.w - gain @ (row.w - prior.mean), row.error - gain @ row.error)


@frozen_tree
class NormalCovariates:
    """X given z is N(A'z, Σ), estimated by z r' and r r' - Σ - S, with r = w - A'z.

    Attributes:
        by_likelihood: Whether the equations are the gradient of something to maximise.
    """

    by_likelihood: ClassVar[bool] = False

    def start(self, regressors: int, size: int) -> Tree:
        """Return starting values for `size` noisy covariates, or None if nothing is estimated."""
        return CovariateMoments(
            slope=np.zeros((regressors, size)), spread=np.zeros(size * (size + 1) // 2)
        )

    def equations(self, params: Tree, row: Reading) -> Tree:
        """Return one row's estimating equations, laid out like `params`."""
        residual = row.w - row.z @ params.slope
        return CovariateMoments(
            slope=jnp.outer(row.z, residual),
            spread=upper(jnp.outer(residual, residual) - row.error) - params.spread,
        )

    def prior(self, params: Tree, z: Array) -> Posterior:
        """Return the mean and covariance of X given z alone."""
        return Posterior(z @ params.slope, symmetric(params.spread))

    def posterior(self, params: Tree, row: Reading) -> Components:
        """Return the law of X given z and the readings, as a mixture of normals."""
        return [(1.0, updated(self.prior(params, row.z), row))]

    def cgf(self, prior: Posterior) -> Callable[[Array], Array]:
        """Return the cumulant generating function of X less its mean."""
        return lambda t: t @ prior.cov @ t / 2

    def has_signal(self, params: Tree) -> Array:
        """Return, for each member of a batch, whether the estimate of Σ is positive definite."""
        size = params.slope.shape[-1]
        rows, columns = np.triu_indices(size)
        places = np.zeros((size, size), int)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return is_negative_definite(-params.spread[..., places], np.arange(size))


@frozen_tree
class KnownCovariates(NormalCovariates):
    """X has a known law, so nothing is estimated."""

    law: Law

    def start(self, regressors: int, size: int) -> Tree:
        return None

    def prior(self, params: Tree, z: Array) -> Posterior:
        return Posterior(mean_vector(self.law), self.law.cov)

    def cgf(self, prior: Posterior) -> Callable[[Array], Array]:
        return lambda t: self.law.cgf(t) - t @ mean_vector(self.law)


@frozen_tree
class StretchedCovariates(NormalCovariates):
    """X has a known law but for the mean and variance of each coordinate."""

    law: Law

    def start(self, regressors: int, size: int) -> Tree:
        return CovariateMoments(slope=np.zeros((regressors, size)), spread=np.zeros(size))

    def equations(self, params: Tree, row: Reading) -> Tree:
        residual = row.w - row.z @ params.slope
        terms = range(len(residual))
        excess = jnp.stack([residual[term] ** 2 - row.error[term, term] for term in terms])
        return CovariateMoments(slope=jnp.outer(row.z, residual), spread=excess - params.spread)

    def prior(self, params: Tree, z: Array) -> Posterior:
        return Posterior(z @ params.slope, jnp.diag(params.spread))

    def cgf(self, prior: Posterior) -> Callable[[Array], Array]:
        stretch = jnp.sqrt(jnp.diagonal(prior.cov) / jnp.diagonal(self.law.cov))
        return lambda t: self.law.cgf(t * stretch) - (t * stretch) @ mean_vector(self.law)
