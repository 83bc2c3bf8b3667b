"""Repeated outcomes on each subject, fitted by GEE."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, one_of, whole_number
from .._jax import Array, Tree, numbers, pytree, require
from .._linalg import square_root
from ..engine import Staged
from ..laws import Law, Normal, _samplers
from ..laws._base import as_law
from ..methods.stacks import merged
from ..scores import glm
from ..scores.families import Family, as_family
from ..scores.longitudinal import correlation, pair_classes, subject_score
from ._base import Design

WORKING = ("independence", "exchangeable", "ar1", "unstructured")


@pytree
class Longitudinal(Design):
    """Repeated measures. A row is one subject, {"y", "x"}, with the visits on the first axis.

    The methods are the working correlations: "independence", "exchangeable", "ar1" and
    "unstructured". A gaussian response has exactly the correlation `corr`. A binomial or Poisson
    response has the right marginal law, joined by a normal copula with that correlation.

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
        beta: Any,
        x: Law | None = None,
        *,
        visits: int = 4,
        corr: str = "exchangeable",
        alpha: Any = 0.5,
        family: str = "gaussian",
        dispersion: Any = 1.0,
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
        self.alpha, self.dispersion = numbers("alpha", alpha), numbers("dispersion", dispersion)
        low = -1 / (self.visits - 1) if corr == "exchangeable" else -1
        require(
            self.alpha, lambda a: (a > low) & (a < 1), f"alpha must lie between {low:.3g} and 1"
        )
        require(self.dispersion, lambda v: v > 0, "dispersion must be positive")

    @property
    def truth(self) -> Array:  # type: ignore[override]
        return self.beta

    @property
    def methods(self) -> tuple[str, ...]:
        return WORKING

    def draw(self, key: Array) -> dict[str, Array]:
        keys = jax.random.split(key, self.visits + 1)
        x = jax.vmap(self.x._draw)(keys[1:])
        mu = as_family(self.family).mean(self.beta[0] + x @ self.beta[1:])
        alpha = jnp.full(int(self.corr != "independence"), self.alpha)
        z = square_root(correlation(self.corr, alpha, self.visits)) @ jax.random.normal(
            keys[0], (self.visits,)
        )
        if self.family == "gaussian":
            return {"y": mu + jnp.sqrt(self.dispersion) * z, "x": x}
        u = jax.lax.erfc(-z / 2**0.5) / 2
        if self.family == "binomial":
            return {"y": jnp.where(u > 1 - mu, 1.0, 0.0), "x": x}
        return {"y": jnp.stack(list(map(_samplers.poisson_quantile, u, mu))), "x": x}

    def estimator(self, method: str, nuisance: str = "estimated") -> Staged:
        return _estimator(
            one_of("method", method, WORKING), as_family(self.family), len(self.beta), self.visits
        )


def _covariates(row: Tree) -> Array:
    return jnp.concatenate([jnp.ones((len(row["y"]), 1)), row["x"]], axis=1)


@lru_cache(maxsize=64)
def _estimator(corr: str, family: Family, size: int, visits: int) -> Staged:
    if corr == "independence":

        def summed(score: Any) -> Any:
            return lambda params, row: {
                "beta": jax.vmap(lambda x, y: score(params["beta"], x, y, 0.0, family, 1.0))(
                    _covariates(row), row["y"]
                ).sum(0)
            }

        start = Staged(summed(glm.starting_score), {"beta": np.zeros(size)}, linear=True)
        return Staged(summed(glm.quasi_score), merged, after=(start,))

    def psi(params: Tree, row: Tree) -> Tree:
        return subject_score(corr, family, params, _covariates(row), row["y"])

    def moments_only(params: Tree, row: Tree) -> Tree:
        return psi(params, row) | independent.psi(params, row)

    def init(first: Tree) -> Tree:
        one = 0 * first["beta"][..., 0] + 1
        return first | {
            "phi": one,
            "alpha": one[..., None] * np.zeros(len(pair_classes(corr, visits))),
        }

    independent = _estimator("independence", family, size, visits)
    return Staged(psi, merged, after=(Staged(moments_only, init, after=(independent,)),))
