"""Linear and polynomial regression on noisy covariates (Schneeweiss, 2005).

A `Powers` stands in for the powers of the true covariates. In each score `y` is the response less
any offset, `z` holds the exact covariates, and β lists their coefficients first.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from .._jax import Array


class Powers(NamedTuple):
    vector: Array  # t or μ: one entry for each power of each covariate
    products: Array  # T or M: the same for the product of every pair


def powers(x: Array, degrees: tuple[int, ...]) -> Array:
    return jnp.stack([x[a] ** r for a, degree in enumerate(degrees) for r in range(1, degree + 1)])


def pseudo_powers(
    centre: Array,
    cov: Array,
    degrees: tuple[int, ...],
    cumulant: Callable[[int], Array] | None = None,
) -> Powers:
    """A vector's moments from its cumulants, by p_{r+1} = c p_r + r s p_{r-1} and its extensions.

    Minus the error's cumulants give t, with E(t_r | ξ) = ξ^r. Those of ξ given x give μ_r = E(ξ^r |
    x).
    """
    known: dict[tuple[int, int, int, int], Array] = {}

    def moment(a: int, r: int, b: int, s: int) -> Array:
        """Of coordinate a to the power r, times coordinate b to the power s."""
        if a == b or s == 0:
            b, r, s = a, r + s, 0
        if r == 0:
            return moment(b, s, b, 0) if s else 1.0
        if (a, r, b, s) not in known:
            value = centre[a] * moment(a, r - 1, b, s)
            if r > 1:
                value += (r - 1) * cov[a, a] * moment(a, r - 2, b, s)
            if s:
                value += s * cov[a, b] * moment(a, r - 1, b, s - 1)
            if cumulant is not None:
                for j in range(2, r):
                    value += math.comb(r - 1, j) * cumulant(j + 1)[a] * moment(a, r - 1 - j, b, s)
            known[a, r, b, s] = value
        return known[a, r, b, s]

    terms = [(a, r) for a, degree in enumerate(degrees) for r in range(1, degree + 1)]
    return Powers(
        jnp.stack([moment(*term, 0, 0) for term in terms]),
        jnp.array([[moment(*min(u, v), *max(u, v)) for v in terms] for u in terms]),
    )


def corrected_score(beta: Array, y: Array, z: Array, t: Powers) -> Array:
    """ψ = y t - T β, whose mean given the true covariates is the least-squares score."""
    e, slopes = y - z @ beta[: len(z)], beta[len(z) :]
    return jnp.concatenate([(e - t.vector @ slopes) * z, e * t.vector - t.products @ slopes])


def structural_score(beta: Array, y: Array, z: Array, mu: Powers) -> Array:
    """ψ = (y - μ'β) μ."""
    x = jnp.concatenate([z, mu.vector])
    return (y - x @ beta) * x


def quasi_score(
    beta: Array, noise_var: Array, y: Array, z: Array, mu: Powers
) -> tuple[Array, Array]:
    """ψ = (y - μ'β) μ / v with v = σε² + β'(M - μμ')β, and the equation (y - μ'β)² - v for σε²."""
    x, slopes = jnp.concatenate([z, mu.vector]), beta[len(z) :]
    spread = slopes @ (mu.products - jnp.outer(mu.vector, mu.vector)) @ slopes
    residual = y - x @ beta
    # A negative estimate of σε² must not make a weight negative.
    return residual / (jnp.maximum(noise_var, 0.0) + spread) * x, residual**2 - noise_var - spread
