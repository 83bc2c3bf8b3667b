"""Y = βX + C'γ + G1(S) + ε, with W = X + U and X smooth (Huque, Bondell, Carroll and Ryan).

L1 smooths the outcome and L2 the covariate, and M = I - L1.
"""

from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import full_precision
from .._types import Array, Scalar
from .thin_plate import Basis, Split, place_knots, reml

METHODS = ("two_stage", "corrected", "naive")
WEAK = 5.0  # a strength below this cannot separate X from its error
FLOOR = 0.8  # of the covariate's knots: the fewest degrees of freedom that `two_stage` gives it
MAX_KNOT_SITES = 5000
ROUNDS = 4  # of `corrected`. Two leave it short of its fixed point when the naive start is far off.


class Map(NamedTuple):
    """The data, with the outcome's basis (`first`) and the covariate's (`second`)."""

    y: Array
    w: Array
    first: Basis
    second: Basis


@partial(jax.jit, static_argnames="count")
@full_precision()
def knots_for(sites: Array, count: int) -> Array:
    """Return `count` knots, placed among evenly thinned sites if there are many."""
    rows = np.linspace(0, len(sites) - 1, min(len(sites), MAX_KNOT_SITES)).astype(int)
    return place_knots(sites[rows], count)


@jax.jit
@full_precision()
def prepare(y: Array, w: Array, sites: Array, exact: Array, first: Array, second: Array) -> Map:
    """Return the data with their two bases, on the knots `first` and `second`."""
    return Map(y=y, w=w, first=Basis.of(sites, exact, first), second=Basis.of(sites, exact, second))


# JAX arrays in compiled code, and NumPy arrays in a finished fit.
ArrayKind = TypeVar("ArrayKind", bound=Array)


class Result(NamedTuple, Generic[ArrayKind]):
    """A method's estimates, with their covariance and the penalties λ1 and λ2."""

    params: ArrayKind  # β, then γ
    cov: ArrayKind
    penalties: Array
    noise_var: Array
    error_var: Array
    covariate: Array  # what multiplies β in the outcome's smooth
    simulated_se: Scalar


def _chosen(given: Array, search: Array) -> Array:
    """Return the given penalty, or the one from the search if it is NaN."""
    return jnp.where(jnp.isnan(given), search, given)


def _residual_var(basis: Basis, penalty: Array, v: Array) -> Array:
    """Return the variance of v about its smooth."""
    s = basis.shrink(penalty)
    return jnp.sum((v - basis.smooth(penalty, v)) ** 2) / (len(v) - 2 * s.sum() + s @ s)


def _exact_rows(data: Map, penalty: Array) -> Array:
    """Return P, for which P v holds the coefficients of C in L1 v."""
    return (data.first.to_plane[3:] * data.first.shrink(penalty)) @ data.first.u.T


def _covariate_penalty(basis: Basis, w: Array, floor: bool | Array) -> Array:
    """Return the λ2 of `two_stage`, by generalised cross-validation on fourth powers."""
    coordinates = w @ basis.u

    def criterion(penalty: Array) -> Array:
        # The fourth power undersmooths on purpose: with squares β is biased upward.
        freedom = basis.shrink(penalty).sum()
        residuals = w - basis.u @ (basis.shrink(penalty) * coordinates)
        value = jnp.mean(residuals**4) / (1 - freedom / len(w)) ** 2
        # On sparse sites the smooth could be nearly a plane, which L1 would absorb.
        return jnp.where(floor & (freedom < FLOOR * len(basis.knots)), np.inf, value)

    return basis.best(criterion)


def _outcome_penalty(basis: Basis, y: Array, x: Array) -> Array:
    """Return the λ1 of `two_stage`, by generalised cross-validation of y on x and the smooth."""
    split = Split.of(basis, y, x)

    def criterion(penalty: Array) -> Array:
        # These are the quadratic forms of (y, x) in M and in M².
        m = split.form(1 - basis.shrink(penalty))
        m2 = split.form((1 - basis.shrink(penalty)) ** 2)
        beta = m[0, 1] / m[1, 1]
        residual_squares = m2[0, 0] - 2 * beta * m2[0, 1] + beta**2 * m2[1, 1]
        freedom = basis.shrink(penalty).sum() + m2[1, 1] / m[1, 1]
        return residual_squares / (1 - freedom / len(y)) ** 2

    return basis.best(criterion)


def two_stage(data: Map, penalties: Array, key: Array, floor: bool | Array) -> Result[Array]:
    """Return the fit of Y on x = L2 W, which is β = d'Y / c with d = M x and c = d'x."""
    y, w, outcome_basis, covariate_basis = data
    l2 = _chosen(penalties[1], _covariate_penalty(covariate_basis, w, floor))
    x = covariate_basis.smooth(l2, w)
    l1 = _chosen(penalties[0], _outcome_penalty(outcome_basis, y, x))
    d = x - outcome_basis.smooth(l1, x)
    s = outcome_basis.shrink(l1)
    c = d @ x
    beta = d @ y / c
    fitted = outcome_basis.smooth(l1, y) + beta * d
    trace = s.sum() + d @ d / c
    residual_df = (
        len(y) - 2 * trace + s @ s + 2 * d @ outcome_basis.smooth(l1, d) / c + (d @ d / c) ** 2
    )
    noise_var = jnp.sum((y - fitted) ** 2) / residual_df
    error_var = _residual_var(covariate_basis, l2, w)
    numerator = fitted @ d
    # These are the gradients in W of β's numerator and denominator, A and F in the paper.
    gradients = jnp.stack(
        [
            covariate_basis.smooth(l2, fitted - outcome_basis.smooth(l1, fitted)),
            2 * covariate_basis.smooth(l2, d),
        ]
    )
    beta_by_w = gradients[0] / c - numerator * gradients[1] / c**2
    p = _exact_rows(data, l1)
    by_y = jnp.vstack([d / c, p - jnp.outer(p @ x, d / c)])
    by_w = jnp.vstack(
        [beta_by_w, -beta * covariate_basis.smooth(l2, p) - jnp.outer(p @ x, beta_by_w)]
    )
    # A'u and F'u are bivariate normal, so they are drawn directly.
    z = jax.random.normal(key, (3, 2000))
    u = jnp.sqrt(error_var) * jnp.linalg.qr(gradients.T, mode="r").T @ z[:2]
    simulated = jnp.std((numerator + u[0] + jnp.sqrt(noise_var * d @ d) * z[2]) / (c + u[1]))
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


def naive(data: Map, penalties: Array) -> Result[Array]:
    """Return the fit that takes W for X, with both penalties chosen by REML."""
    y, w, outcome_basis, covariate_basis = data
    l1 = _chosen(penalties[0], reml(outcome_basis, y, w))
    l2 = _chosen(penalties[1], reml(covariate_basis, w))
    s = outcome_basis.shrink(l1)
    p = _exact_rows(data, l1)
    m = Split.of(outcome_basis, y, w).form(1 - s)
    beta = m[0, 1] / m[1, 1]
    noise_var = (m[0, 0] - beta * m[0, 1]) / (len(y) - outcome_basis.unpenalised - 1)
    along = jnp.append(1.0, -p @ w)
    cov_given_beta = (outcome_basis.to_plane[3:] * s) @ outcome_basis.to_plane[3:].T
    cov = jnp.outer(along, along) / m[1, 1] + jnp.pad(cov_given_beta, (1, 0))
    params = jnp.append(beta, p @ (y - beta * w))
    return Result(
        params=params,
        cov=noise_var * cov,
        penalties=jnp.stack([l1, l2]),
        noise_var=noise_var,
        error_var=_residual_var(covariate_basis, l2, w),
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
        _, w, outcome_basis, covariate_basis = data
        m = 1 - outcome_basis.shrink(l1)
        s2 = covariate_basis.shrink(l2)
        cross = outcome_basis.u.T @ covariate_basis.u
        trace_m2, trace_m4 = (len(w) - len(m) + jnp.sum(m**k) for k in (2, 4))
        # These are M² and M⁴ in the coordinates of the covariate's basis.
        m2, m4 = (jnp.eye(len(s2)) - (cross.T * (1 - m**k)) @ cross for k in (2, 4))
        kappa = s2 @ jnp.diagonal(m2) / trace_m2
        trace_b2 = s2 @ m2**2 @ s2 - 2 * kappa * s2 @ jnp.diagonal(m4) + kappa**2 * trace_m4
        mw = w - outcome_basis.smooth(l1, w)
        inner = covariate_basis.smooth(l2, mw) - kappa * mw
        bw = inner - outcome_basis.smooth(l1, inner)
        strength = w @ bw / (mw @ mw / trace_m2 * jnp.sqrt(2 * trace_b2))
        return cls(bw=bw, trace_b2=trace_b2, strength=strength)


def _field_cov(basis: Basis, r: Array, v: Array) -> Array:
    """Return v Σ v', for Σ the covariance of r as white noise plus a field of power-law spectrum.

    B weights just the scales that the outcome's basis leaves out, where a rough field still has
    power. So the spectrum is fitted by REML on the finer basis, with its exponent free.
    """
    split = Split.of(basis, r)
    k = basis.unpenalised

    def fit(power: Array) -> tuple[Array, Array, Array]:
        def parts(penalty: Array) -> tuple[Array, Array, Array]:
            excess = (basis.d2 / penalty) ** power
            rss = split.form(jnp.pad(1 / (1 + excess), (k, 0)))[0, 0]
            return (len(r) - k) * jnp.log(rss) + jnp.log1p(excess).sum(), rss / (len(r) - k), excess

        return parts(basis.best(lambda penalty: parts(penalty)[0]))

    criterion, noise, excess = jax.vmap(fit)(np.array([0.4, 0.55, 0.75, 1.0]))
    weights = jax.nn.softmax(-criterion / 2) * noise
    inside = (v @ basis.u)[:, k:]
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


def _last_round(data: Map, penalties: Array, start: Result[Array]) -> _Round:
    """Return the last of the rounds that choose λ1 and β in turn, from the naive β."""

    def step(trial: Array, _: None) -> tuple[Array, _Round]:
        done = _Round.of(data, penalties[0], start.penalties[1], trial)
        return done.beta, done

    rounds = jax.lax.scan(step, start.params[0], length=ROUNDS)[1]
    return jax.tree.map(lambda x: x[-1], rounds)


def corrected(data: Map, penalties: Array, start: Result[Array], last: _Round) -> Result[Array]:
    """Return the fit with β = W'BY / W'BW, from which the noise in W drops out."""
    y, w, outcome_basis, covariate_basis = data
    beta, l1, b = last
    r = y - beta * w
    p = _exact_rows(data, l1)
    c = b.bw @ w
    along = jnp.append(1.0, -p @ w)
    by_y = along[:, None] * (b.bw / c) + jnp.pad(p, [(1, 0), (0, 0)])
    cov = _field_cov(covariate_basis, r, by_y)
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
    noise_var = _residual_var(outcome_basis, l1, r) - beta**2 * start.error_var
    return Result(
        params=jnp.append(beta, p @ r),
        cov=cov,
        penalties=jnp.asarray(start.penalties).at[0].set(l1),
        noise_var=noise_var,
        error_var=start.error_var,
        covariate=w,
        simulated_se=jnp.nan,
    )


@partial(jax.jit, static_argnames="method")
@full_precision()
def estimate(
    data: Map, penalties: Array, key: Array, method: str, floor: bool | Array
) -> tuple[Result[Array], Array]:
    """Return a method's result, and the strength W'BW / (σ̃² √(2 tr B²)).

    A penalty that is NaN is searched for.
    """
    result = naive(data, penalties)
    last = _last_round(data, penalties, result)
    if method == "two_stage":
        result = two_stage(data, penalties, key, floor)
    elif method == "corrected":
        result = corrected(data, penalties, result, last)
    return result, last.b.strength
