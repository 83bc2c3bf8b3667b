"""Repeated outcomes on each subject, fitted by GEE."""

from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, one_of, whole_number
from .._jax import full_precision, numbers, pytree, require
from .._linalg import square_root
from .._types import Array, Tree
from ..engine import Staged
from ..laws import Law, Normal
from ..laws.internals import as_law, draw_vector, samplers
from ..methods.stacks import merged
from ..scores import glm
from ..scores.families import Family, as_family
from ..scores.longitudinal import alpha_size, subject_score
from ._base import Design, Numbers

WORKING = ("independence", "exchangeable", "ar1", "unstructured")


@pytree
class Longitudinal(Design):
    """Repeated measures. A row is one subject, {"y", "x"}, with the visits on the first axis.

    The methods are the working correlations: "independence", "exchangeable", "ar1" and
    "unstructured". A gaussian response has exactly the correlation `corr`. A binomial or Poisson
    response has the right marginal law, joined by a normal copula with that correlation.
    The GEE is that of `fit`, except that its moments divide by N and not by N - p.

    Args:
        beta: The coefficients, intercept first.
        x: The law of the covariates, drawn afresh at each visit; by default standard normal.
        visits: The number of visits.
        corr: The true correlation: "independence", "exchangeable" or "ar1".
        alpha: Its parameter.
        family: "gaussian", "binomial" or "poisson", with its default link.
        dispersion: The variance of a gaussian response.
    """

    _static = ("visits", "corr", "family")

    def __init__(
        self,
        beta: Numbers,
        x: Law | None = None,
        *,
        visits: int = 4,
        corr: str = "exchangeable",
        alpha: Numbers = 0.5,
        family: str = "gaussian",
        dispersion: Numbers = 1.0,
    ) -> None:
        self.beta = numbers("beta", beta, (1,))
        self.x = Normal(var=np.ones(max(len(self.beta) - 1, 1))) if x is None else as_law("x", x)
        if len(self.beta) != self.x.dim + 1:
            raise InputError(
                f"beta has {len(self.beta)} values, but needs an intercept and {self.x.dim} more."
            )
        self.visits = whole_number("visits", visits, 2, 30)
        self.corr = one_of("corr", corr, WORKING[:3])
        self.family = one_of("family", family, ("gaussian", "binomial", "poisson"))
        self.alpha = numbers("alpha", alpha)
        self.dispersion = numbers("dispersion", dispersion)
        low = -1 / (self.visits - 1) if corr == "exchangeable" else -1
        require(
            self.alpha, lambda a: (a > low) & (a < 1), f"alpha must lie between {low:.3g} and 1"
        )
        require(self.dispersion, lambda v: v > 0, "dispersion must be positive")

    @property
    def truth(self) -> Array:
        return self.beta

    @property
    def methods(self) -> tuple[str, ...]:
        return WORKING

    def _true_correlation(self) -> Array:
        """Return the correlation matrix of the visits."""
        if self.corr == "independence":
            return np.eye(self.visits)
        lags = abs(np.subtract.outer(np.arange(self.visits), np.arange(self.visits)))
        powers = lags if self.corr == "ar1" else np.minimum(lags, 1)
        return jnp.array([[self.alpha**power for power in row] for row in powers.tolist()])

    @full_precision()
    def draw(self, key: Array) -> dict[str, Array]:
        keys = jax.random.split(key, self.visits + 1)
        x = jax.vmap(partial(draw_vector, self.x))(keys[1:])
        mu = as_family(self.family).mean(self.beta[0] + x @ self.beta[1:])
        normals = square_root(self._true_correlation()) @ jax.random.normal(keys[0], (self.visits,))
        if self.family == "gaussian":
            return {"y": mu + jnp.sqrt(self.dispersion) * normals, "x": x}
        uniforms = jax.lax.erfc(-normals / 2**0.5) / 2
        if self.family == "binomial":
            return {"y": jnp.where(uniforms > 1 - mu, 1.0, 0.0), "x": x}
        return {"y": jnp.stack(list(map(samplers.poisson_quantile, uniforms, mu))), "x": x}

    def estimator(self, method: str, nuisance: str = "estimated") -> Staged:
        family = as_family(self.family)
        if one_of("method", method, WORKING) == "independence":
            return _independent_fit(family, len(self.beta))
        return _correlated_fit(method, family, len(self.beta), self.visits)


def _design_matrix(row: Tree) -> Array:
    """Return a subject's covariates after an intercept, with shape (visits, coefficients)."""
    return jnp.concatenate([jnp.ones((len(row["y"]), 1)), row["x"]], axis=1)


def _summed_over_visits(score: Callable[..., Array], family: Family) -> Callable[..., Tree]:
    """Return the ψ of a subject, from a GLM's score for one visit."""

    def psi(params: Tree, row: Tree) -> Tree:
        def of_one_visit(x: Array, y: Array) -> Array:
            return score(params["beta"], x, y, 0.0, family, 1.0)

        return {"beta": jax.vmap(of_one_visit)(_design_matrix(row), row["y"]).sum(0)}

    return psi


# The stages are remembered so that equal designs share them, and so share their compilations.


@lru_cache(maxsize=64)
def _independent_fit(family: Family, size: int) -> Staged:
    """Return the GLM with so many coefficients, after the step that starts it."""
    first_step = _summed_over_visits(glm.starting_score, family)
    start = Staged(first_step, {"beta": np.zeros(size)}, linear=True)
    return Staged(_summed_over_visits(glm.quasi_score, family), merged, after=(start,))


@lru_cache(maxsize=64)
def _correlated_fit(corr: str, family: Family, size: int, visits: int) -> Staged:
    """Return the GEE, which starts from the GLM and the moments of its residuals."""
    independent = _independent_fit(family, size)

    def psi(params: Tree, row: Tree) -> Tree:
        return subject_score(corr, family, params, _design_matrix(row), row["y"])

    def moments_at_the_glm(params: Tree, row: Tree) -> Tree:
        return psi(params, row) | independent.psi(params, row)

    moments = Staged(
        moments_at_the_glm,
        merged,
        after=(independent,),
        new_blocks={"phi": 1.0, "alpha": np.zeros(alpha_size(corr, visits))},
    )
    return Staged(psi, merged, after=(moments,))
