"""Polynomial regression with normal laws (Schneeweiss, 2005).

Functions of a design take a `designs.Polynomial`. The ACMs are for known nuisance parameters; add
`nuisance_term` for estimated ones. Expectations of polynomials use a Gauss rule that is exact for
them.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array
from ._result import sandwich

__all__ = [
    "corrected_acm",
    "derivative_matrices",
    "naive_acm",
    "naive_limit",
    "nuisance_parts",
    "nuisance_term",
    "pseudo_powers",
    "pseudo_powers_closed",
    "pseudo_powers_for",
    "quasi_acm",
    "replicate_cost",
    "small_error_acm",
    "structural_acm",
]


def pseudo_powers(c: Array, s: Array, degree: int) -> Array:
    """p_0 … p_degree on a new last axis, by p_{r+1} = c p_r + r s p_{r-1}.

    (c, s) = (x, -σδ²) gives t_r, and (E(ξ | x), τ²) gives μ_r.
    """
    p = [jnp.ones_like(c + 0.0), c + 0.0]
    for r in range(1, degree):
        p.append(c * p[r] + r * s * p[r - 1])
    return jnp.stack(p[: degree + 1], axis=-1)


def pseudo_powers_closed(c: Array, s: Array, degree: int) -> Array:
    """The same as p_r = Σ over even j of C(r, j) (j-1)!! s^(j/2) c^(r-j)."""

    def power(r: int) -> Array:
        return sum(
            math.comb(r, j) * math.prod(range(1, j, 2)) * s ** (j // 2) * c ** (r - j)
            for j in range(0, r + 1, 2)
        )

    return jnp.stack([power(r) for r in range(degree + 1)], axis=-1)


def pseudo_powers_for(x: Array, error: Any, degree: int) -> Array:
    """t_r for any error law: t_r = x^r - Σ_{j<r} C(r, j) E(δ^(r-j)) t_j."""
    t: list[Array] = []
    for r in range(degree + 1):
        t.append(x**r - sum(math.comb(r, j) * error.moment(r - j) * t[j] for j in range(r)))
    return jnp.stack(t, axis=-1)


def derivative_matrices(degree: int) -> tuple[Array, Array, Array]:
    """D = diag(0 … k), D1 with ∂μ/∂μ_1 = D1 μ, and D2 = D1²/2 with ∂μ/∂τ² = D2 μ."""
    d1 = np.diag(np.arange(1.0, degree + 1), -1)
    return np.diag(np.arange(degree + 1.0)), d1, d1 @ d1 / 2


class _Setting(NamedTuple):
    beta: Array
    mean: Array
    var_xi: Array
    var_delta: Array
    var_eps: Array

    @classmethod
    def of(cls, design: Any) -> "_Setting":
        error = design.error.cov[0, 0] / design.readings
        return cls(
            jnp.asarray(design.beta),
            design.x._mean()[0],
            design.x.cov[0, 0],
            error,
            design.noise_var,
        )

    @property
    def k(self) -> int:
        return len(self.beta) - 1

    @property
    def var_x(self) -> Array:
        return self.var_xi + self.var_delta

    @property
    def tau2(self) -> Array:
        return self.var_delta * self.var_xi / self.var_x

    def rule(self, var: Array) -> tuple[Array, Array]:
        points, weights = np.polynomial.hermite_e.hermegauss(2 * self.k + 1)
        return self.mean + jnp.sqrt(var) * points, weights / weights.sum()

    def hankel(self, p: Array) -> Array:
        return p[..., np.add.outer(np.arange(self.k + 1), np.arange(self.k + 1))]

    def t(self, x: Array) -> tuple[Array, Array]:
        p = pseudo_powers(x, -self.var_delta, 2 * self.k)
        return p[..., : self.k + 1], self.hankel(p)

    def mu_and_v(self, x: Array) -> tuple[Array, Array]:
        p = pseudo_powers(x + self.var_delta / self.var_x * (self.mean - x), self.tau2, 2 * self.k)
        mu = p[..., : self.k + 1]
        return mu, self.var_eps + self.hankel(p) @ self.beta @ self.beta - (mu @ self.beta) ** 2

    @property
    def mean_t(self) -> Array:
        """ET = E ζζ'."""
        return self.hankel(pseudo_powers(self.mean, self.var_xi, 2 * self.k))


def _outer_mean(weights: Array, a: Array) -> Array:
    return (a.T * weights) @ a


def _recorded(design: Any, x: Array) -> Array:
    return pseudo_powers(x + design.error._mean()[0], 0.0, len(design.beta) - 1)


def naive_limit(design: Any) -> Array:
    """The coefficients of μ(x)'β as a polynomial in x."""
    s, shift = _Setting.of(design), design.error._mean()[0]
    at_zero, slope = s.mu_and_v(-shift)[0], s.var_xi / s.var_x
    d1 = derivative_matrices(s.k)[1]
    return jnp.stack(
        [
            s.beta @ np.linalg.matrix_power(d1, r) @ at_zero * slope**r / math.factorial(r)
            for r in range(s.k + 1)
        ]
    )


def naive_acm(design: Any) -> Array:
    """Σ_N = (E zz')⁻¹ E(v zz') (E zz')⁻¹."""
    s = _Setting.of(design)
    x, weights = s.rule(s.var_x)
    z = _recorded(design, x)
    return sandwich(_outer_mean(weights, z), _outer_mean(weights * s.mu_and_v(x)[1], z))


def structural_acm(design: Any, form: int = 1) -> Array:
    """Σ_S: form 1 is ET⁻¹ E(v tt') ET⁻¹, and form 2 is (E μμ')⁻¹ E(v μμ') (E μμ')⁻¹."""
    s = _Setting.of(design)
    x, weights = s.rule(s.var_x)
    mu, v = s.mu_and_v(x)
    if form == 1:
        return sandwich(s.mean_t, _outer_mean(weights * v, s.t(x)[0]))
    return sandwich(_outer_mean(weights, mu), _outer_mean(weights * v, mu))


def quasi_acm(design: Any) -> Array:
    """Σ_Q = (E μμ'/v)⁻¹, by the trapezoid rule, since 1/v has poles near the real axis."""
    s = _Setting.of(design)
    z = np.linspace(-12, 12, 601)
    mu, v = s.mu_and_v(s.mean + jnp.sqrt(s.var_x) * z)
    return jnp.linalg.inv(_outer_mean(np.exp(-z * z / 2) / np.exp(-z * z / 2).sum() / v, mu))


def corrected_acm(design: Any, form: int = 1) -> Array:
    """Σ_C = ET⁻¹ B ET⁻¹.

    In form 1, B = E{(T - tμ')ββ'(T - μt') + v tt'}. In form 2, B = σε² E tt' + E (T - tζ')ββ'(T -
    ζt').
    """
    s = _Setting.of(design)

    def meat(x: Array, weights: Array, fitted: Array, v: Array) -> Array:
        t, big_t = s.t(x)
        return _outer_mean(weights, big_t @ s.beta - t * fitted[..., None]) + _outer_mean(
            weights * v, t
        )

    if form == 1:
        x, weights = s.rule(s.var_x)
        mu, v = s.mu_and_v(x)
        return sandwich(s.mean_t, meat(x, weights, mu @ s.beta, v))
    (xi, shares), (around, weights) = s.rule(s.var_xi), s.rule(s.var_delta)
    given = jax.vmap(
        lambda at: meat(
            at + around - s.mean, weights, pseudo_powers(at, 0.0, s.k) @ s.beta, s.var_eps
        )
    )
    return sandwich(s.mean_t, jnp.tensordot(shares, given(xi), 1))


def _g(s: _Setting) -> tuple[Array, Array]:
    d, d1, d2 = derivative_matrices(s.k)
    return d1.T @ s.beta, (s.mean * d1 - d + s.tau2 * d2).T @ s.beta


def nuisance_parts(design: Any) -> tuple[Array, Array]:
    """G and Σ_γ, for γ = (μ, 1/σx²)."""
    s = _Setting.of(design)
    g1, g2 = _g(s)
    return s.var_delta * jnp.stack([g1 / s.var_x, s.var_x * g2 / s.var_xi]), jnp.diag(
        jnp.stack([s.var_x, 2 / s.var_x**2])
    )


def nuisance_term(design: Any) -> Array:
    """F = σδ⁴ (g1 g1'/σx² + 2 g2 g2'/σξ⁴), the same for QS and SS."""
    s = _Setting.of(design)
    g1, g2 = _g(s)
    return s.var_delta**2 * (jnp.outer(g1, g1) / s.var_x + 2 * jnp.outer(g2, g2) / s.var_xi**2)


def replicate_cost(design: Any) -> Array:
    """What estimating the mean reading's error variance σδ² adds to Σ_C: 2 σδ⁴ s s' for a pair."""
    s = _Setting.of(design)
    _, d1, d2 = derivative_matrices(s.k)
    lever = jnp.linalg.solve(s.mean_t, (d1 @ s.mean_t @ d1.T + s.mean_t @ d2.T) @ s.beta)
    return 2 * s.var_delta**2 * jnp.outer(lever, lever) / max(design.readings - 1, 1)


def small_error_acm(design: Any) -> Array:
    """Σ_Q to first order in σδ²."""
    s = _Setting.of(design)
    _, d1, d2 = derivative_matrices(s.k)
    x, weights = s.rule(s.var_x)
    z = pseudo_powers(x, 0.0, s.k)
    ez = _outer_mean(weights, z)
    first = _outer_mean(weights * (z @ d1.T @ s.beta) ** 2, z) + s.var_eps * (
        d2 @ ez + ez @ d2.T + 2 * d1 @ ez @ d1.T
    )
    return s.var_eps * jnp.linalg.inv(ez) + s.var_delta * sandwich(ez, first)
