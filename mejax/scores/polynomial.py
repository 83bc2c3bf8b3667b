"""Linear and polynomial regression on noisy covariates (Schneeweiss, 2005).

A `Powers` stands in for the monomials of the true covariates.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp

from .._types import Array, Scalar
from .row import Monomials, Posterior, Row


class Powers(NamedTuple):
    vector: Array  # t or μ: an entry for each monomial
    products: Array  # T or M: the same for the product of every pair


def powers(x: Array, monomials: Monomials) -> Array:
    """The value of each monomial at x."""
    values = [math.prod(x[a] ** r for a, r in enumerate(orders) if r) for orders in monomials]
    return jnp.stack(values) if values else jnp.zeros(0)


def _lowered(orders: tuple[int, ...], coordinate: int, by: int = 1) -> tuple[int, ...]:
    return tuple(r - by if a == coordinate else r for a, r in enumerate(orders))


def moments(
    centre: Array,
    cov: Array,
    monomials: Monomials,
    cumulant: Callable[[int, int], Array | None] = lambda order, coordinate: None,
) -> Powers:
    """A vector's moments from its cumulants, by p_{r+1} = c p_r + r s p_{r-1} and the like."""

    @cache
    def moment(orders: tuple[int, ...]) -> Scalar:
        if not any(orders):
            return 1.0
        a = next(a for a, r in enumerate(orders) if r)
        rest = _lowered(orders, a)
        value = centre[a] * moment(rest)
        for b, r in enumerate(rest):
            if r:
                value += r * cov[a, b] * moment(_lowered(rest, b))
        for j in range(2, rest[a] + 1):
            if (higher := cumulant(j + 1, a)) is not None:
                value += math.comb(rest[a], j) * higher * moment(_lowered(rest, a, j))
        return value

    def product(u: tuple[int, ...], v: tuple[int, ...]) -> Scalar:
        return moment(tuple(r + s for r, s in zip(u, v, strict=True)))

    size = len(monomials)
    return Powers(
        jnp.array([moment(u) for u in monomials]).reshape(size),
        jnp.array([[product(u, v) for v in monomials] for u in monomials]).reshape(size, size),
    )


def pseudo_powers(row: Row) -> Powers:
    """t and T, with E(t_r | x) = x^r. They are moments, from minus the error's cumulants."""

    def negated(order: int, coordinate: int) -> Array | None:
        value = row.error.cumulant(order, coordinate)
        return None if value is None else -value

    assert row.columns.monomials is not None
    return moments(row.w, -row.error.cov, row.columns.monomials, negated)


def expected_powers(row: Row, x: Posterior) -> Powers:
    """μ and M, with μ_r = E(x^r | w)."""
    assert row.columns.monomials is not None
    return moments(x.mean, x.cov, row.columns.monomials)


def corrected_score(beta: Array, row: Row, t: Powers) -> Array:
    """ψ = y t - T β, whose mean given the true covariates is the least-squares score."""
    exact, slopes = row.split(beta)
    e = row.y - exact
    return row.expected(e - t.vector @ slopes, e * t.vector - t.products @ slopes)


def structural_score(beta: Array, row: Row, mu: Powers) -> Array:
    """ψ = (y - μ'β) μ."""
    exact, slopes = row.split(beta)
    return (row.y - exact - mu.vector @ slopes) * row.design(mu.vector)


def quasi_score(beta: Array, noise_var: Array, row: Row, mu: Powers) -> tuple[Array, Array]:
    """ψ = (y - μ'β) μ / v with v = σε² + β'(M - μμ')β, and the equation (y - μ'β)² - v for σε²."""
    exact, slopes = row.split(beta)
    spread = slopes @ (mu.products - mu.vector[:, None] * mu.vector) @ slopes
    residual = row.y - exact - mu.vector @ slopes
    # A negative estimate of σε² must not make a weight negative.
    weight = residual / (jnp.maximum(noise_var, 0.0) + spread)
    return weight * row.design(mu.vector), residual**2 - noise_var - spread
