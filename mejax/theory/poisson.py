"""Poisson regression (Schneeweiss, 2005; Wada and Kurosawa, 2025).

Each function takes a `designs.Poisson`, with normal laws unless it says otherwise. The ACMs are for
known nuisance parameters; add `nuisance_term` for estimated ones. J(a, C) is (1, a)(1, a)' +
diag(0, C).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array
from ._result import sandwich

__all__ = [
    "corrected_acm",
    "naive_acm",
    "naive_limit",
    "nuisance_parts",
    "nuisance_term",
    "quasi_acm",
    "replicate_cost",
    "structural_acm",
]


def _j(a: Array, c: Array, right: Array = None) -> Array:
    return jnp.outer(jnp.append(1.0, a), jnp.append(1.0, a if right is None else right)) + jnp.pad(
        c, (1, 0)
    )


def _error_cgf(design: Any) -> Any:
    """Of the mean reading's error."""
    return lambda t: design.readings * design.error._cgf(t / design.readings)


class _Normal(NamedTuple):
    beta0: Array
    b: Array
    mu: Array
    x: Array
    u: Array

    @classmethod
    def of(cls, design: Any) -> "_Normal":
        beta = jnp.asarray(design.beta)
        return cls(
            beta[0], beta[1:], design.x._mean(), design.x.cov, design.error.cov / design.readings
        )

    @property
    def w(self) -> Array:
        return self.x + self.u

    @property
    def t(self) -> Array:
        return self.u - self.u @ jnp.linalg.solve(self.w, self.u)

    def tilted(self, j: int, cov: Array, shift: Array = 0.0) -> Array:
        """q_j J(m_j + shift, cov)."""
        q = jnp.exp(j * (self.beta0 + self.b @ self.mu) + j * j * self.b @ self.x @ self.b / 2)
        return q * _j(self.mu + j * self.x @ self.b + shift, cov)

    def meat(self, shift: Array = 0.0) -> Array:
        return self.tilted(1, self.w, shift) - jnp.expm1(-self.b @ self.t @ self.b) * self.tilted(
            2, self.w, shift
        )


def naive_limit(design: Any) -> Array:
    """For any laws: (s0, s) with ∇K_X(s) + ∇K_U(s) - E U = ∇K_X(b), s0 + K_W(s) = β0 + K_X(b)."""
    beta, k_x, k_u = jnp.asarray(design.beta), design.x._cgf, _error_cgf(design)
    target = jax.grad(k_x)(beta[1:]) + design.error._mean()

    def objective(s: Array) -> Array:
        return k_x(s) + k_u(s) - s @ target

    def step(_: Array, s: Array) -> Array:
        move = jnp.linalg.solve(jax.hessian(objective)(s), jax.grad(objective)(s))
        trials = s - 0.5 ** np.arange(30)[:, None] * move
        return trials[jnp.argmax(jax.vmap(objective)(trials) <= objective(s) + 1e-12)]

    normal = design.x._is_normal() and design.error._is_normal()
    s = jax.lax.fori_loop(0, 1 if normal else 40, step, jnp.zeros_like(target))
    return jnp.append(beta[0] + k_x(beta[1:]) - k_x(s) - k_u(s), s)


def naive_acm(design: Any) -> Array:
    """Σ_N = [q1 J(m_1, Σ_W), B_S]."""
    s, shift = _Normal.of(design), design.error._mean()
    return sandwich(s.tilted(1, s.w, shift), s.meat(shift))


def structural_acm(design: Any) -> Array:
    """Σ_S = [q1 J(m_1, Σ_X), B_S]. It is the ACM of CPN too."""
    s = _Normal.of(design)
    return sandwich(s.tilted(1, s.x), s.meat())


def quasi_acm(design: Any) -> Array:
    """Σ_Q = (E (m²/v) g g')⁻¹, which needs one scalar integral in any dimension."""
    s = _Normal.of(design)
    omega, btb = s.x - s.t, s.b @ s.t @ s.b
    flat = s.b @ omega @ s.b <= 0
    size = jnp.sqrt(jnp.where(flat, 1.0, s.b @ omega @ s.b))
    z = np.linspace(-16, 16, 641)
    density = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    weight = density / (
        jnp.expm1(btb) + jnp.exp(-jnp.where(flat, 0.0, size) * z - s.beta0 - s.b @ s.mu - btb / 2)
    )
    w0, w1, w2 = (weight @ z**j for j in range(3))
    h, r = jnp.append(1.0, s.mu + s.t @ s.b), jnp.append(0.0, omega @ s.b / size)
    return jnp.linalg.inv(
        w0 * _j(h[1:], omega)
        + w1 * (jnp.outer(h, r) + jnp.outer(r, h))
        + (w2 - w0) * jnp.outer(r, r)
    )


def corrected_acm(design: Any) -> Array:
    """Σ_C for any laws. It is NaN where K_X(2b) or K_U(2b) is infinite."""
    beta0 = design.beta[0]
    b = jnp.asarray(design.beta[1:])
    k_x = design.x._cgf
    k_u = _error_cgf(design)
    (_, m1, m2), (u0, u1, u2) = ([jax.grad(k)(j * b) for j in range(3)] for k in (k_x, k_u))
    (_, v1, v2), (s0, s1, s2) = ([jax.hessian(k)(j * b) for j in range(3)] for k in (k_x, k_u))
    q1, q2 = jnp.exp(beta0 + k_x(b)), jnp.exp(2 * beta0 + k_x(2 * b))
    rho, c = jnp.exp(k_u(2 * b) - 2 * k_u(b)), _j(m2 + u1 - u0, v2 + s1, m2)
    meat = q1 * _j(m1, v1 + s0) + q2 * (_j(m2, v2 + s0) - c - c.T + rho * _j(m2 + u2 - u1, v2 + s2))
    return sandwich(q1 * _j(m1, v1), meat)


def nuisance_term(design: Any) -> Array:
    """F = H' {(d'Pd) P + P d d' P} H + (d'Pd) e0 e0', the same for every score (y - m) a(W)."""
    s = _Normal.of(design)
    p, d, k = jnp.linalg.inv(s.w), s.u @ s.b, s.w @ jnp.linalg.inv(s.x)
    h = jnp.column_stack([k @ s.mu + d / 2, -k])
    return (h.T @ (d @ p @ d * p + jnp.outer(p @ d, p @ d)) @ h).at[0, 0].add(d @ p @ d)


def nuisance_parts(design: Any) -> tuple[Array, Array]:
    """G and Σ_γ, for γ = (μ, the upper triangle of P = Σ_W⁻¹)."""
    s = _Normal.of(design)
    p, d, k = jnp.linalg.inv(s.w), s.u @ s.b, s.w @ jnp.linalg.inv(s.x)
    i, j = np.triu_indices(len(d))
    # A change dP in P is undone by the change (dP d)' H in β.
    units = np.zeros((len(i), len(d), len(d)))
    units[np.arange(len(i)), i, j] = units[np.arange(len(i)), j, i] = 1
    by_precision = (units @ d) @ jnp.column_stack([k @ s.mu + d / 2, -k])
    by_mean = jnp.zeros((len(d), len(d) + 1)).at[:, 0].set(p @ d)
    wishart = p[i][:, i] * p[j][:, j] + p[i][:, j] * p[j][:, i]
    return jnp.concatenate([by_mean, by_precision]), jax.scipy.linalg.block_diag(s.w, wishart)


def replicate_cost(design: Any) -> Array:
    """What estimating Σ_U, the error covariance of the mean reading, adds to Σ_C."""
    s = _Normal.of(design)
    d, tilted = s.u @ s.b, s.mu + s.x @ s.b
    # An error dS in Σ_U adds q1 {(1, m_1) b'dS b / 2 + (0, dS b)} to the mean score.
    lever = jnp.outer(jnp.append(1.0, tilted), s.b) / 2 + jnp.eye(len(d) + 1)[:, 1:]
    spread = (s.b @ d * s.u + jnp.outer(d, d)) / max(design.readings - 1, 1)
    return sandwich(_j(tilted, s.x), lever @ spread @ lever.T)
