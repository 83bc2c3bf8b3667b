"""X = A'z + ξ, where ξ is a mixture of normals, by penalised maximum likelihood on the readings."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree, frozen_tree
from .._linalg import solve_definite
from ..scores.row import Posterior
from .covariates import Components, NormalCovariates, Reading, updated

MAX_COMPONENTS = 4


class Parameters(NamedTuple):
    """The first component has the odds 1 and the shift 0. The means are then centred on zero."""

    slope: Array
    log_odds: Array
    shifts: Array
    log_variances: Array  # of each coordinate, given the earlier ones
    loadings: Array  # on the earlier ones: Σ = L diag(variances) L', with L unit triangular


def _covariance(log_variances: Array, loadings: Array) -> Array:
    size, entries = len(log_variances), iter(loadings)
    if size == 1:
        return jnp.exp(log_variances)[None]
    lower = jnp.array(
        [[next(entries) if j < i else float(i == j) for j in range(size)] for i in range(size)]
    )
    return (lower * jnp.exp(log_variances)) @ lower.T


def _log_density(r: Array, cov: Array) -> Array:
    """Of N(0, cov) at r, but for a constant. Each coordinate is taken given the earlier ones."""
    first, variance = r[0], cov[0, 0]
    own = -(jnp.log(variance) + first**2 / variance) / 2
    if len(r) == 1:
        return own
    slope = cov[1:, 0] / variance
    return own + _log_density(r[1:] - slope * first, cov[1:, 1:] - jnp.outer(slope, cov[0, 1:]))


@frozen_tree
class Mixture(NormalCovariates):
    """The penalty Σ log p - Σ (tr T Σ⁻¹ + log |Σ|) / 4 keeps weights and variances from zero."""

    by_likelihood: ClassVar[bool] = True

    first: Parameters  # where the search starts
    anchor: Array  # T
    share: Array  # of the penalty, for one row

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
        """With `size` components, from the normal model's A and Σ and its weighted residuals."""
        sd = np.sqrt(np.diag(spread))
        variances, axes = np.linalg.eigh(spread / np.outer(sd, sd))
        scores, shares = residuals / sd @ axes[:, -1], (np.arange(size) + 0.5) / size
        levels = np.quantile(scores, shares, weights=weights, method="inverted_cdf")
        shrink = np.sqrt(variances[-1] / np.cov(scores, aweights=weights, ddof=0))
        means = np.outer(levels * shrink, axes[:, -1] * sd)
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
        return self.first.log_variances.shape[-2]

    def start(self, regressors: int, size: int) -> Tree:
        return self.first

    @staticmethod
    def _shape(params: Parameters) -> tuple[Array, Posterior]:
        """The log weights, and the components of ξ along a first axis."""
        log_odds = jnp.append(0.0, params.log_odds)
        log_weights = log_odds - jnp.log(jnp.exp(log_odds).sum())
        shifts = jnp.concatenate([np.zeros((1, params.slope.shape[1])), params.shifts])
        covs = jax.vmap(_covariance)(params.log_variances, params.loadings)
        return log_weights, Posterior(shifts - jnp.exp(log_weights) @ shifts, covs)

    def _memberships(self, params: Parameters, row: Reading) -> tuple[Array, Array]:
        """The chance of each component given the reading, and the reading's log-likelihood."""
        log_weights, xi = self._shape(params)
        residual = row.w - row.z @ params.slope
        joint = log_weights + jax.vmap(_log_density)(residual - xi.mean, xi.cov + row.error)
        top = jax.lax.stop_gradient(joint).max()
        scaled = jnp.exp(joint - top)
        return scaled / scaled.sum(), top + jnp.log(scaled.sum())

    def log_likelihood(self, params: Parameters, row: Reading) -> Array:
        return self._memberships(params, row)[1]

    def _penalty(self, params: Parameters) -> Array:
        if self.size == 1:
            return 0.0
        log_weights, xi = self._shape(params)
        ratios = jax.vmap(solve_definite, (0, None))(xi.cov, self.anchor) * np.eye(len(self.anchor))
        return log_weights.sum() - (ratios.sum() + params.log_variances.sum()) / 4

    def objective(self, params: Parameters, row: Reading) -> Array:
        return self.log_likelihood(params, row) + self.share * self._penalty(params)

    def equations(self, params: Tree, row: Reading) -> Tree:
        return jax.grad(self.objective)(params, row)

    def posterior(self, params: Tree, row: Reading) -> Components:
        chances, xi = self._memberships(params, row)[0], self._shape(params)[1]
        priors = xi._replace(mean=xi.mean + row.z @ params.slope)
        means, covs = jax.vmap(updated, (0, None))(priors, row)
        return [(chances[c], Posterior(means[c], covs[c])) for c in range(self.size)]

    def has_signal(self, params: Tree) -> np.ndarray:
        return np.isfinite(params.log_variances).all(axis=(1, 2))
