"""Y = X'β + g(Z) + ε with Z seen through error (Zhang, Zhou, Chu and Lin, 2018).

Each estimator of β is a smooth function of row means, so its derivative in the row weights is its
influence function.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array
from ..engine import invert
from .kernels import Error, Kernels, nodes, over_blocks

METHODS = ("profile", "integral", "importance")
IMPORTANCE_DRAWS, PILOT_ROWS = 200, 20_000
WIDER = 1.5  # the second bandwidth, whose fit measures the smoothing bias


class Sample(NamedTuple):
    y: Array
    x: Array
    t: Array
    kind: Array  # indexes `error.readings`
    error: Error
    owner: Array  # the row of each difference; rows of an external sample count on from n


class Local(NamedTuple):
    """The local line of some variables at each grid point."""

    s: Array  # S_0, S_1, S_2
    b: Array  # B_0, B_1
    level: Array
    slope: Array
    sound: Array  # where S_0 and Δ are safely positive


def local_lines(kernels: Kernels, sample: Sample, values: Array, weights: Array, z: Array) -> Local:
    columns = jnp.column_stack([weights, weights[:, None] * values])
    means = over_blocks(
        lambda t, kind, v: kernels.of_rows(t, kind).T @ v, sample.t, sample.kind, columns
    ).sum(axis=0)
    sums = kernels.of_grid(z) @ means
    s, b = sums[..., :1], sums[:2, :, 1:]
    delta = s[0] * s[2] - s[1] ** 2
    sound = (s[0] > 0) & (delta > 1.5 * s[0] ** 2)
    delta = jnp.where(sound, delta, 1.0)
    return Local(
        s[..., 0],
        b,
        (s[2] * b[0] - s[1] * b[1]) / delta,
        (s[0] * b[1] - s[1] * b[0]) / delta,
        sound[:, 0],
    )


def _grid(method: str, limits: Array, count: int, key: Array) -> tuple[Array, Array]:
    """Points and weights that integrate over the range."""
    width = limits[1] - limits[0]
    if method != "importance":
        points, weights = nodes(count)
        return limits[0] + width * points, width * weights
    # The paper draws from N(0, 1), and its range is 5.4 wide.
    u, sd = jax.random.normal(key, (IMPORTANCE_DRAWS,)), width / 5.4
    return limits.mean() + sd * u, (abs(u) < 2.7) * sd * jnp.sqrt(2 * jnp.pi) * jnp.exp(
        u**2 / 2
    ) / IMPORTANCE_DRAWS


@partial(jax.jit, static_argnames=("method", "count", "units"))
def coefficients(
    sample: Sample, h: Array, limits: Array, key: Array, method: str, count: int, units: int
) -> tuple[Array, Array, Array]:
    """β, its derivative in the weight of each of `units` rows, and whether it is identified."""
    n, v = len(sample.y), jnp.column_stack([sample.x, sample.y])
    v = v - v.mean(axis=0) if method == "profile" else v
    z, dz = _grid(method, limits, 2 * count, key)

    def solve(weights: Array) -> tuple[Array, tuple[Array, Array]]:
        kernels = Kernels.of(sample.error._replace(weights=weights[sample.owner]), h, count)
        shares = weights[:n] / weights[:n].sum()
        line = local_lines(kernels, sample, v, shares, z)
        kept = jnp.where(line.sound, dz, 0.0)
        if method == "profile":
            inside = over_blocks(
                lambda *row: kernels.of_rows(*row) @ (kept @ kernels.of_grid(z)[0]),
                sample.t,
                sample.kind,
            )
            c = (
                (v.T * shares * inside.ravel()[:n]) @ v
                - (line.level.T * kept) @ line.b[0]
                - (line.slope.T * kept) @ line.b[1]
            )
        else:
            c = (v.T * shares) @ v - (line.level.T * kept * line.s[0]) @ line.level
        inverse, regular = invert(c[:-1, :-1])
        beta = inverse @ c[:-1, -1]
        return beta, (
            beta,
            regular
            & (jnp.linalg.eigvalsh(c[:-1, :-1] / jnp.outer(*[sample.x.std(axis=0)] * 2))[0] > 0),
        )

    influence, (beta, regular) = jax.jacrev(solve, has_aux=True)(jnp.ones(units))
    return beta, influence, regular


@partial(jax.jit, static_argnames=("count", "units"))
def steady_profile(
    sample: Sample, h: Array, limits: Array, key: Array, count: int, units: int
) -> tuple[Array, tuple[Array, Array, Array]]:
    """`profile` and its bandwidth: the least from h to 2h whose standard errors are within half
    again of those at 2h. Under a large error, h itself can make them fifty times as great.
    """
    widths = h * np.array([2, 1, 1.15, 1.3, 1.5, 1.75, 2])

    def step(state: Any) -> Any:
        i, allowed, _, _ = state
        fit = coefficients(sample, widths[i], limits, key, "profile", count, units)
        se = jnp.linalg.norm(fit[1], axis=1)
        allowed = jnp.where(i == 0, jnp.where(fit[2], 1.5 * se, jnp.inf), allowed)
        steady = (i > 0) & fit[2] & (se <= allowed).all()
        return i + 1, allowed, steady | (i + 1 == len(widths)), fit

    p = sample.x.shape[1]
    start = 0, jnp.zeros(p), False, (jnp.zeros(p), jnp.zeros((p, units)), False)
    tried, _, _, fit = jax.lax.while_loop(lambda state: ~state[2], step, start)
    return widths[tried - 1], fit


class Curve(NamedTuple):
    value: Array
    var: Array
    debiased: Array  # with the h² term of the bias extrapolated away
    debiased_var: Array
    density: Array


@partial(jax.jit, static_argnames=("count", "debias"))
def curve(
    sample: Sample, beta: Array, cov: Array, h: Array, z: Array, count: int, debias: bool = True
) -> Curve:
    """ĝ = a[Y - X'β] with its sandwich variance. It is NaN where the data are too thin."""
    n, r = len(sample.y), sample.y - sample.x @ beta
    fits = []
    for width in (h, WIDER * h)[: 1 + debias]:
        kernels = Kernels.of(sample.error, width, count)
        fits.append(
            (
                kernels,
                local_lines(
                    kernels, sample, jnp.column_stack([r, sample.x]), jnp.full(n, 1 / n), z
                ),
            )
        )
    mix = np.array([[1, 0], [WIDER**2, -1]]) / [[1], [WIDER**2 - 1]] if debias else np.ones((2, 1))

    def squares(t: Array, kind: Array, r: Array, present: Array) -> Array:
        each = []
        for kernels, line in fits:
            k = kernels.of_rows(t, kind) @ kernels.of_grid(z).mT
            e = k[:2] * (r[:, None] - line.level[:, 0]) - k[1:] * line.slope[:, 0]
            each.append(
                (line.s[2] * e[0] - line.s[1] * e[1]) / (line.s[0] * line.s[2] - line.s[1] ** 2)
            )
        return present @ jnp.tensordot(mix, jnp.stack(each), 1) ** 2

    levels = jnp.stack([jnp.where(line.sound[:, None], line.level, jnp.nan) for _, line in fits])
    levels = jnp.stack([levels[0], jnp.tensordot(mix[1], levels, 1)])
    var = over_blocks(squares, sample.t, sample.kind, r, jnp.ones(n)).sum(axis=0) / n**2
    var = var + ((levels[..., 1:] @ cov) * levels[..., 1:]).sum(axis=-1) + 0 * levels[..., 0]
    return Curve(levels[0, :, 0], var[0], levels[1, :, 0], var[1], fits[0][1].s[0])


def signal_var(sample: Sample) -> Array:
    return jnp.var(sample.t) - sample.error.var * jnp.mean(1 / sample.error.readings[sample.kind])


@jax.jit
def bandwidth(sample: Sample) -> Array:
    """The least asymptotic integrated squared error of the density, if Z were normal."""
    sd, (t, weights) = jnp.sqrt(signal_var(sample)), nodes(32)
    h, frequency = sd * np.geomspace(0.02, 1.5, 200), np.r_[0, np.geomspace(0.1, 50, 160)] / sd
    shares = jnp.bincount(sample.kind, length=len(sample.error.readings)) / len(sample.t)
    cf = sample.error.cf(frequency)
    # Past a zero of the characteristic function nothing can be recovered.
    cf = jnp.where(jnp.cumsum(cf <= 1e-100, axis=1) > 0, 1e-100, cf)
    gain = jnp.exp(jnp.interp(t / h[:, None], frequency, jnp.log(shares @ cf**-2)))
    variance = gain @ (weights * (1 - t**2) ** 6) / (np.pi * len(sample.t) * h)
    return h[jnp.argmin(variance + 27 * h**4 / (8 * np.sqrt(np.pi) * sd**5))]


@partial(jax.jit, static_argnames="count")
def curve_bandwidth(sample: Sample, beta: Array, h: Array, count: int) -> Array:
    """From h/2 to 2h, the least mean of (3 h² g″)² plus the variance, on the central 80% of T."""
    z = jnp.linspace(jnp.quantile(sample.t, 0.1), jnp.quantile(sample.t, 0.9), 25)
    centre, sd = sample.t.mean(), sample.t.std()
    pilot: Array = jnp.polyfit((sample.t - centre) / sd, sample.y - sample.x @ beta, 5)
    bend = jnp.polyval(jnp.polyder(pilot, 2), (z - centre) / sd) / sd**2
    # The variance falls as 1/n, so a part of a large sample gives it well enough.
    every = -(-len(sample.y) // PILOT_ROWS)
    y, x, t, kind = (v[::every] for v in sample[:4])
    part = sample._replace(y=y, x=x, t=t, kind=kind)

    def risk(width: Array) -> Array:
        cov = jnp.zeros((len(beta), len(beta)))
        var = curve(part, beta, cov, width, z, count, debias=False).var / every
        # A point with no sound fit counts as an error the size of the response's spread.
        return jnp.where(jnp.isnan(var), jnp.var(sample.y), (3 * width**2 * bend) ** 2 + var).mean()

    candidates = h * np.geomspace(0.5, 2, 13)
    return candidates[jnp.argmin(jax.lax.map(risk, candidates))]


def default_limits(t: Array) -> Array:
    return jnp.quantile(t, jnp.array([0.05, 0.95]))
