"""Models of the true covariates X given the exact ones z, for readings with classical error."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree, frozen_tree
from .._linalg import solve_definite, symmetric, upper
from ..laws import Law
from ..scores.row import Posterior

Components = list[tuple[Array, Posterior]]  # each with its weight


class Reading(NamedTuple):
    w: Array  # less the mean of its error
    error: Array  # the covariance S
    z: Array


class Regression(NamedTuple):
    slope: Array
    spread: Array


def updated(prior: Posterior, row: Reading) -> Posterior:
    """X given w: the mean is w - S (Σ + S)⁻¹ (w - A'z), and the covariance S - S (Σ + S)⁻¹ S."""
    gain = solve_definite(prior.cov + row.error, row.error).T
    return Posterior(row.w - gain @ (row.w - prior.mean), row.error - gain @ row.error)


@frozen_tree
class NormalCovariates:
    """X given z is N(A'z, Σ), estimated by z r' and r r' - Σ - S, with r = w - A'z."""

    by_likelihood: ClassVar[bool] = False

    def start(self, regressors: int, size: int) -> Tree:
        return Regression(np.zeros((regressors, size)), np.zeros(size * (size + 1) // 2))

    def equations(self, params: Tree, row: Reading) -> Tree:
        r = row.w - row.z @ params.slope
        return Regression(jnp.outer(row.z, r), upper(jnp.outer(r, r) - row.error) - params.spread)

    def prior(self, params: Tree, z: Array) -> Posterior:
        return Posterior(z @ params.slope, symmetric(params.spread))

    def posterior(self, params: Tree, row: Reading) -> Components:
        return [(1.0, updated(self.prior(params, row.z), row))]

    def cgf(self, prior: Posterior) -> Callable[[Array], Array]:
        """The cumulant generating function of X less its mean."""
        return lambda t: t @ prior.cov @ t / 2

    def has_signal(self, params: Tree) -> np.ndarray:
        """For each member of a batch, whether the estimate of Σ is positive definite."""
        size = params.slope.shape[-1]
        spread, (i, j) = np.zeros((len(params.spread), size, size)), np.triu_indices(size)
        spread[:, i, j] = spread[:, j, i] = np.nan_to_num(params.spread, posinf=0.0, neginf=0.0)
        return np.linalg.eigvalsh(spread)[:, 0] > 0


@frozen_tree
class KnownCovariates(NormalCovariates):
    """X has a known law, so nothing is estimated."""

    law: Law

    def start(self, regressors: int, size: int) -> Tree:
        return None

    def prior(self, params: Tree, z: Array) -> Posterior:
        return Posterior(self.law._mean(), self.law.cov)

    def cgf(self, prior: Posterior) -> Callable[[Array], Array]:
        return lambda t: self.law._cgf(t) - t @ self.law._mean()


@frozen_tree
class StretchedCovariates(NormalCovariates):
    """X has a known law but for the mean and variance of each coordinate."""

    law: Law

    def start(self, regressors: int, size: int) -> Tree:
        return Regression(np.zeros((regressors, size)), np.zeros(size))

    def equations(self, params: Tree, row: Reading) -> Tree:
        r = row.w - row.z @ params.slope
        excess = jnp.stack([r[a] ** 2 - row.error[a, a] for a in range(len(r))])
        return Regression(jnp.outer(row.z, r), excess - params.spread)

    def prior(self, params: Tree, z: Array) -> Posterior:
        return Posterior(z @ params.slope, jnp.diag(params.spread))

    def cgf(self, prior: Posterior) -> Callable[[Array], Array]:
        stretch = jnp.sqrt(jnp.diagonal(prior.cov) / jnp.diagonal(self.law.cov))
        return lambda t: self.law._cgf(t * stretch) - (t * stretch) @ self.law._mean()
