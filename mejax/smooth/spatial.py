"""Y = βX + C'γ + G1(S) + ε, with W = X + U and X smooth (Huque, Bondell, Carroll and Ryan).

L1 smooths the outcome and L2 the covariate, and M = I - L1.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array
from .thin_plate import Basis, Split, place_knots, reml

METHODS = ("two_stage", "corrected", "naive")
WEAK = 5.0  # a strength below this cannot separate X from its error
FLOOR = 0.8  # of the covariate's knots: the fewest degrees of freedom that `two_stage` gives it
MAX_KNOT_SITES = 5000
ROUNDS = 4  # of `corrected`. Two leave it short of its fixed point when the naive start is far off.


class Map(NamedTuple):
    y: Array
    w: Array
    first: Basis
    second: Basis


@partial(jax.jit, static_argnames="count")
def knots_for(sites: Array, count: int) -> Array:
    return place_knots(
        sites[np.linspace(0, len(sites) - 1, min(len(sites), MAX_KNOT_SITES)).astype(int)], count
    )


@jax.jit
def prepare(y: Array, w: Array, sites: Array, exact: Array, first: Array, second: Array) -> Map:
    return Map(y, w, Basis.of(sites, exact, first), Basis.of(sites, exact, second))


class Result(NamedTuple):
    params: Array  # β, then γ
    cov: Array
    penalties: Array
    noise_var: Array
    error_var: Array
    covariate: Array  # what multiplies β in the outcome's smooth
    simulated_se: Array


def _chosen(given: Array, search: Array) -> Array:
    return jnp.where(jnp.isnan(given), search, given)


def _residual_var(basis: Basis, penalty: Array, v: Array) -> Array:
    s = basis.shrink(penalty)
    return jnp.sum((v - basis.smooth(penalty, v)) ** 2) / (len(v) - 2 * s.sum() + s @ s)


def _exact_rows(data: Map, penalty: Array) -> Array:
    """P, for which P v holds the coefficients of C in L1 v."""
    return (data.first.to_plane[3:] * data.first.shrink(penalty)) @ data.first.u.T


def two_stage(data: Map, penalties: Array, key: Array, floor: Array) -> Result:
    y, w, one, two = data
    n, inside = len(y), w @ two.u

    def criterion(at: Array) -> Array:
        # The fourth power undersmooths on purpose: with squares β is biased upward.
        freedom = two.shrink(at).sum()
        value = jnp.mean((w - two.u @ (two.shrink(at) * inside)) ** 4) / (1 - freedom / n) ** 2
        # On sparse sites the smooth could be nearly a plane, which L1 would absorb.
        return jnp.where(floor & (freedom < FLOOR * len(two.knots)), np.inf, value)

    l2 = _chosen(penalties[1], two.best(criterion))
    x = two.smooth(l2, w)
    split = Split.of(one, y, x)

    def gcv(at: Array) -> Array:
        m, m2 = split.form(1 - one.shrink(at)), split.form((1 - one.shrink(at)) ** 2)
        beta = m[0, 1] / m[1, 1]
        return (m2[0, 0] - 2 * beta * m2[0, 1] + beta**2 * m2[1, 1]) / (
            1 - (one.shrink(at).sum() + m2[1, 1] / m[1, 1]) / n
        ) ** 2

    l1 = _chosen(penalties[0], one.best(gcv))
    d, s = x - one.smooth(l1, x), one.shrink(l1)
    c = d @ x
    beta = d @ y / c
    fitted = one.smooth(l1, y) + beta * d
    free = n - 2 * (s.sum() + d @ d / c) + s @ s + 2 * d @ one.smooth(l1, d) / c + (d @ d / c) ** 2
    noise_var, error_var = jnp.sum((y - fitted) ** 2) / free, _residual_var(two, l2, w)
    a = fitted @ d
    lever = jnp.stack([two.smooth(l2, fitted - one.smooth(l1, fitted)), 2 * two.smooth(l2, d)])
    h, p = lever[0] / c - a * lever[1] / c**2, _exact_rows(data, l1)
    by_y = jnp.vstack([d / c, p - jnp.outer(p @ x, d / c)])
    by_w = jnp.vstack([h, -beta * two.smooth(l2, p) - jnp.outer(p @ x, h)])
    # A'u and F'u are bivariate normal, so they are drawn directly.
    z = jax.random.normal(key, (3, 2000))
    u = jnp.sqrt(error_var) * jnp.linalg.qr(lever.T, mode="r").T @ z[:2]
    simulated = jnp.std((a + u[0] + jnp.sqrt(noise_var * d @ d) * z[2]) / (c + u[1]))
    cov = noise_var * by_y @ by_y.T + error_var * by_w @ by_w.T
    return Result(
        params=jnp.append(beta, p @ (y - beta * x)),
        cov=cov,
        penalties=jnp.stack([l1, l2]),
        noise_var=noise_var,
        error_var=error_var,
        covariate=x,
        simulated_se=simulated,
    )


def naive(data: Map, penalties: Array) -> Result:
    y, w, one, two = data
    l1, l2 = _chosen(penalties[0], reml(one, y, w)), _chosen(penalties[1], reml(two, w))
    s, p = one.shrink(l1), _exact_rows(data, l1)
    m = Split.of(one, y, w).form(1 - s)
    beta = m[0, 1] / m[1, 1]
    noise_var = (m[0, 0] - beta * m[0, 1]) / (len(y) - one.unpenalised - 1)
    along = jnp.append(1.0, -p @ w)
    cov = jnp.outer(along, along) / m[1, 1] + jnp.pad(
        (one.to_plane[3:] * s) @ one.to_plane[3:].T, (1, 0)
    )
    params = jnp.append(beta, p @ (y - beta * w))
    return Result(
        params=params,
        cov=noise_var * cov,
        penalties=jnp.stack([l1, l2]),
        noise_var=noise_var,
        error_var=_residual_var(two, l2, w),
        covariate=w,
        simulated_se=jnp.nan,
    )


class _Instrument(NamedTuple):
    """B = M (L2 - κI) M, with κ such that its trace is zero."""

    bw: Array
    trace_b2: Array
    strength: Array

    @classmethod
    def of(cls, data: Map, l1: Array, l2: Array) -> "_Instrument":
        _, w, one, two = data
        m, s2, cross = 1 - one.shrink(l1), two.shrink(l2), one.u.T @ two.u
        traces = [len(w) - len(m) + jnp.sum(m**k) for k in (2, 4)]
        m2, m4 = (jnp.eye(len(s2)) - (cross.T * (1 - m**k)) @ cross for k in (2, 4))
        kappa = s2 @ jnp.diagonal(m2) / traces[0]
        trace_b2 = s2 @ m2**2 @ s2 - 2 * kappa * s2 @ jnp.diagonal(m4) + kappa**2 * traces[1]
        mw = w - one.smooth(l1, w)
        inner = two.smooth(l2, mw) - kappa * mw
        bw = inner - one.smooth(l1, inner)
        return cls(bw, trace_b2, w @ bw / (mw @ mw / traces[0] * jnp.sqrt(2 * trace_b2)))


def _field_cov(basis: Basis, r: Array, v: Array) -> Array:
    """v Σ v', for Σ the covariance of r as white noise plus a field whose spectrum is a power law.

    B weights just the scales that the outcome's basis leaves out, where a rough field still has
    power. So the spectrum is fitted by REML on the finer basis, with its exponent free.
    """
    split, k = Split.of(basis, r), basis.unpenalised

    def fit(power: Array) -> tuple[Array, Array, Array]:
        def parts(penalty: Array) -> tuple[Array, Array, Array]:
            excess = (basis.d2 / penalty) ** power
            rss = split.form(jnp.pad(1 / (1 + excess), (k, 0)))[0, 0]
            return (len(r) - k) * jnp.log(rss) + jnp.log1p(excess).sum(), rss / (len(r) - k), excess

        return parts(basis.best(lambda penalty: parts(penalty)[0]))

    criterion, noise, excess = jax.vmap(fit)(np.array([0.4, 0.55, 0.75, 1.0]))
    weights, inside = jax.nn.softmax(-criterion / 2) * noise, (v @ basis.u)[:, k:]
    return weights.sum() * v @ v.T + (inside * (weights @ excess)) @ inside.T


class _Round(NamedTuple):
    """λ1 by REML on Y - βW for a trial β, and the β that follows from it."""

    beta: Array
    l1: Array
    b: _Instrument

    @classmethod
    def of(cls, data: Map, given: Array, l2: Array, trial: Array) -> "_Round":
        l1 = _chosen(given, reml(data.first, data.y - trial * data.w))
        b = _Instrument.of(data, l1, l2)
        return cls(b.bw @ data.y / (b.bw @ data.w), l1, b)


def _last_round(data: Map, penalties: Array, start: Result) -> _Round:
    def step(trial: Array, _: None) -> tuple[Array, _Round]:
        done = _Round.of(data, penalties[0], start.penalties[1], trial)
        return done.beta, done

    rounds = jax.lax.scan(step, start.params[0], length=ROUNDS)[1]
    return jax.tree.map(lambda x: x[-1], rounds)


def corrected(data: Map, penalties: Array, start: Result, last: _Round) -> Result:
    """β = W'BY / W'BW, from which the noise in W drops out."""
    y, w, one, two = data
    beta, l1, b = last
    r, p, c = y - beta * w, _exact_rows(data, l1), b.bw @ w
    along = jnp.append(1.0, -p @ w)
    cov = _field_cov(two, r, jnp.outer(along, b.bw / c) + jnp.pad(p, [(1, 0), (0, 0)]))
    # The error in W is in both factors of W'B(Y - βW).
    cov = cov + jnp.outer(along, along) * (beta * start.error_var / c) ** 2 * b.trace_b2
    # An error in β moves λ1, which moves β again. The slope of that loop is taken over two
    # standard errors each way, since the λ1 that REML picks can jump.
    reach = 2 * jnp.sqrt(cov[0, 0])
    low, high = jax.lax.map(
        lambda trial: _Round.of(data, penalties[0], start.penalties[1], trial).beta,
        beta + reach * np.array([-1, 1]),
    )
    slope = jnp.clip(jnp.nan_to_num((high - low) / (2 * reach)), 0, 0.5)
    feedback = jnp.eye(len(along)).at[:, 0].add(along * slope / (1 - slope))
    cov = feedback @ cov @ feedback.T
    noise_var = _residual_var(one, l1, r) - beta**2 * start.error_var
    return Result(
        params=jnp.append(beta, p @ r),
        cov=cov,
        penalties=start.penalties.at[0].set(l1),
        noise_var=noise_var,
        error_var=start.error_var,
        covariate=w,
        simulated_se=jnp.nan,
    )


@partial(jax.jit, static_argnames="method")
def estimate(
    data: Map, penalties: Array, key: Array, method: str, floor: Array
) -> tuple[Result, Array]:
    """A method's result, and the strength W'BW / (σ̃² √(2 tr B²)). A NaN penalty is searched for."""
    result = naive(data, penalties)
    last = _last_round(data, penalties, result)
    if method == "two_stage":
        result = two_stage(data, penalties, key, floor)
    elif method == "corrected":
        result = corrected(data, penalties, result, last)
    return result, last.b.strength
