"""X = A'z + ξ, where ξ is a mixture of normals, by penalised maximum likelihood on the readings."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import frozen_tree, namespace
from .._linalg import solve_definite
from .._types import Array, Scalar, Tree
from ..scores.row import Posterior
from .covariates import Components, NormalCovariates, Reading, updated

MAX_COMPONENTS = 4


class Parameters(NamedTuple):
    """The unknowns of a mixture. A component's covariance is L diag(variances) L'.

    The first component has the odds 1 and the shift 0. The means are then centred on zero.

    Attributes:
        slope: The matrix A, with shape (regressors, terms).
        log_odds: Of each later component against the first, with shape (components - 1,).
        shifts: Of each later component from the first, with shape (components - 1, terms).
        log_variances: Of each coordinate given the earlier ones, with shape (components, terms).
        loadings: For each component, the entries below the diagonal of the unit triangular L.
    """

    slope: Array
    log_odds: Array
    shifts: Array
    log_variances: Array
    loadings: Array


def _covariance(log_variances: Array, loadings: Array) -> Array:
    """Return one component's covariance, with shape (terms, terms)."""
    size = len(log_variances)
    if size == 1:
        return jnp.exp(log_variances)[None]
    entries = np.eye(size).tolist()
    for row, column, loading in zip(*np.tril_indices(size, -1), loadings, strict=True):
        entries[row][column] = loading
    lower = jnp.array(entries)
    return (lower * jnp.exp(log_variances)) @ lower.T


def _log_density(point: Array, cov: Array) -> Array:
    """Return the log density of N(0, cov) at a point, but for a constant.

    It is that of the first coordinate, plus that of the rest given the first.
    """
    first = point[0]
    variance = cov[0, 0]
    of_first = -(jnp.log(variance) + first**2 / variance) / 2
    if len(point) == 1:
        return of_first
    slope = cov[1:, 0] / variance
    cov_of_rest = cov[1:, 1:] - jnp.outer(slope, jnp.asarray(cov[0, 1:]))
    return of_first + _log_density(point[1:] - slope * first, cov_of_rest)


@frozen_tree
class Mixture(NormalCovariates):
    """A mixture of normals for X given z.

    The penalty Σ log p - Σ (tr T Σ⁻¹ + log |Σ|) / 4 keeps weights p and covariances Σ from zero.

    Attributes:
        first: Where the search starts.
        anchor: The matrix T, with shape (terms, terms).
        share: One row's share of the penalty.
    """

    by_likelihood: ClassVar[bool] = True

    first: Parameters
    anchor: Array
    share: Scalar

    @classmethod
    def of(
        cls,
        size: int,
        slope: np.ndarray,
        spread: np.ndarray,
        residuals: np.ndarray,
        weights: np.ndarray,
        rows: float,
    ) -> "Mixture":
        """Return a mixture of `size` components, which start along the residuals' longest axis.

        Args:
            size: The number of components.
            slope: The normal model's A.
            spread: The normal model's Σ.
            residuals: The readings less A'z, with shape (rows, terms).
            weights: The weight of each row in the equations.
            rows: The number of observations.
        """
        sd = np.sqrt(np.diag(spread))
        variances, axes = np.linalg.eigh(spread / np.outer(sd, sd))
        scores = residuals / sd @ axes[:, -1]
        levels = (np.arange(size) + 0.5) / size
        quantiles = np.quantile(scores, levels, weights=weights, method="inverted_cdf")
        # The scores hold the error too, so they spread further than the true values do.
        shrink = np.sqrt(variances[-1] / np.cov(scores, aweights=weights, ddof=0))
        means = np.outer(quantiles * shrink, axes[:, -1] * sd)
        root = np.linalg.cholesky(spread if size == 1 else spread / 2)
        lower = (root / np.diag(root))[np.tril_indices(len(sd), -1)]
        first = Parameters(
            slope=slope,
            log_odds=np.zeros(size - 1),
            shifts=means[1:] - means[0],
            log_variances=np.tile(2 * np.log(np.diag(root)), (size, 1)),
            loadings=np.tile(lower, (size, 1)),
        )
        return cls(first=first, anchor=spread / size**2, share=1 / rows)

    @property
    def size(self) -> int:
        """The number of components."""
        return self.first.log_variances.shape[-2]

    def start(self, regressors: int, size: int) -> Tree:
        return self.first

    @staticmethod
    def _components(params: Parameters) -> tuple[Array, Posterior]:
        """Return the log weights, and the components of ξ along a first axis."""
        log_odds = jnp.append(0.0, params.log_odds)
        log_weights = log_odds - jnp.log(jnp.exp(log_odds).sum())
        shifts = jnp.concatenate([np.zeros((1, params.slope.shape[1])), params.shifts])
        covs = jax.vmap(_covariance)(params.log_variances, params.loadings)
        return log_weights, Posterior(shifts - jnp.exp(log_weights) @ shifts, covs)

    def _memberships(self, params: Parameters, row: Reading) -> tuple[Array, Array]:
        """Return the chance of each component given the reading, and its log-likelihood."""
        log_weights, xi = self._components(params)
        residual = row.w - row.z @ params.slope
        joint = log_weights + jax.vmap(_log_density)(residual - xi.mean, xi.cov + row.error)
        largest = jax.lax.stop_gradient(joint).max()  # taken out so that nothing underflows
        scaled = jnp.exp(joint - largest)
        return scaled / scaled.sum(), largest + jnp.log(scaled.sum())

    def log_likelihood(self, params: Parameters, row: Reading) -> Array:
        """Return the log-likelihood of one row's readings, but for a constant."""
        return self._memberships(params, row)[1]

    def _penalty(self, params: Parameters) -> Scalar:
        """Return the penalty of the whole sample. One normal needs none."""
        if self.size == 1:
            return 0.0
        log_weights, xi = self._components(params)
        ratios = jax.vmap(solve_definite, (0, None))(xi.cov, self.anchor) * np.eye(len(self.anchor))
        return log_weights.sum() - (ratios.sum() + params.log_variances.sum()) / 4

    def objective(self, params: Parameters, row: Reading) -> Array:
        """Return one row's part of the penalised log-likelihood."""
        return self.log_likelihood(params, row) + self.share * self._penalty(params)

    def equations(self, params: Tree, row: Reading) -> Tree:
        return jax.grad(self.objective)(params, row)

    def posterior(self, params: Tree, row: Reading) -> Components:
        chances, _ = self._memberships(params, row)
        _, xi = self._components(params)
        priors = xi._replace(mean=xi.mean + row.z @ params.slope)
        means, covs = jax.vmap(updated, (0, None))(priors, row)
        return [
            (chances[component], Posterior(means[component], covs[component]))
            for component in range(self.size)
        ]

    def has_signal(self, params: Tree) -> Array:
        return namespace(params).isfinite(params.log_variances).all(axis=(-2, -1))
