"""The quasi-score of a GLM (Wedderburn, 1974)."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.lax import lgamma

from .._jax import frozen_tree, static
from .._types import Array, Scalar, Tree
from . import poisson, polynomial
from .families import Family, Link
from .outcome import Outcome
from .row import Monomials, Nodes, Row, is_linear


def moments(eta: Array, family: Family, theta: Scalar) -> tuple[Array, Array, Array]:
    """Return μ, dμ/dη and V(μ)."""
    mu, slope = jax.jvp(family.mean, (eta,), (jnp.ones_like(eta),))
    return mu, slope, family.variance(mu, theta)


def residual(eta: Array, y: Array, family: Family, theta: Scalar, fisher: bool = False) -> Array:
    """(dμ/dη) (y - μ) / V(μ), which times the design row is the score.

    With `fisher` the weight is held fixed, so the Jacobian is the expected one and Newton is IWLS.
    """
    mu, slope, variance = moments(eta, family, theta)
    if family.is_canonical:
        return family.canonical[1] * (y - mu)
    weight = slope / variance
    return (jax.lax.stop_gradient(weight) if fisher else weight) * (y - mu)


def quasi_score(
    beta: Array, x: Array, y: Array, offset: Scalar, family: Family, theta: Scalar
) -> Array:
    """ψ = x (dμ/dη) (y - μ) / V(μ)."""
    return residual(x @ beta + offset, y, family, theta) * x


def starting_score(
    beta: Array, x: Array, y: Array, offset: Scalar, family: Family, theta: Scalar
) -> Array:
    """Return the score of the first IWLS step, from means near y.

    A row where the link is undefined is left out.
    """
    mu = family.start(y)
    eta = family.link.forward(mu)
    variance = family.variance(mu, theta)
    if family.is_canonical:
        _, constant = family.canonical
        slope = constant * variance
        weight = constant**2 * variance
    else:
        slope = jax.jvp(family.link.inverse, (eta,), (jnp.ones_like(eta),))[1]
        weight = slope**2 / variance
    target = eta + (y - mu) / slope - offset
    usable = jnp.isfinite(weight) & jnp.isfinite(target)
    return jnp.where(usable, weight, 0.0) * (jnp.where(usable, target, 0.0) - x @ beta) * x


def negative_binomial_log_likelihood(log_theta: Array, y: Array, mu: Array) -> Array:
    """Return a row's log likelihood, without the terms that are free of θ."""
    theta = jnp.exp(log_theta)
    return (
        lgamma(y + theta) - lgamma(theta) - theta * jnp.log1p(mu / theta) - y * jnp.log(theta + mu)
    )


@frozen_tree
class Glm(Outcome):
    """A generalised linear model. A row's pieces are its score."""

    family: Family = static()
    theta: Scalar = 1.0  # the negative binomial's

    @property
    def description(self) -> str:
        return f"{self.family.name} family, {self.family.link.name} link"

    @property
    def has_mean(self) -> bool:
        return True

    def is_(self, law: str) -> bool:
        return self.family.is_(law)

    def pieces(self, beta: Array, row: Row, nodes: Nodes, fisher: bool = False) -> Tree:
        values = residual(row.predictors(beta, nodes), row.y, self.family, self.theta, fisher)
        return row.averaged(values, nodes)

    def can_correct(self, monomials: Monomials | None) -> bool:
        link = self.family.link.name
        return (link == "identity" and monomials is not None) or (
            link == "log" and is_linear(monomials)
        )

    def corrected(self, beta: Array, row: Row) -> Tree:
        if self.family.link.name == "log":
            return poisson.corrected_score(beta, row, self.family.variance_power)
        return polynomial.corrected_score(beta, row, polynomial.pseudo_powers(row))

    def weighted(self, pieces: Tree, weight: Scalar) -> Tree:
        return weight * pieces

    def mislabelled(self, matrix: Array) -> "Glm":
        """Return the model of a response that is recorded as j with chance `matrix[j, truth]`."""
        inner = self.family.link
        low = matrix[1, 0]  # the chance of a false positive
        high = matrix[1, 1]  # the sensitivity
        link = Link(
            f"mislabelled {inner.name}",
            lambda eta: low + (high - low) * inner.inverse(eta),
            inner.forward,
        )
        return replace(self, family=replace(self.family, link=link))
