"""Y = X'β + g(Z) + ε with Z seen through error (Zhang, Zhou, Chu and Lin, 2018).

Each estimator of β is a smooth function of row means, so its derivative in the row weights is its
influence function.
"""

from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import full_precision
from .._types import Array, Scalar, Tree
from ..engine import invert
from .kernels import Error, Kernels, nodes, over_blocks

METHODS = ("profile", "integral", "importance")
IMPORTANCE_DRAWS = 200
PILOT_ROWS = 20_000
WIDER = 1.5  # the second bandwidth, whose fit measures the smoothing bias


# JAX arrays in compiled code, and NumPy arrays in a finished fit.
ArrayKind = TypeVar("ArrayKind", bound=Array)


class Sample(NamedTuple, Generic[ArrayKind]):
    """The data: the response, the error-free covariates, and T, the mean reading of Z."""

    y: ArrayKind
    x: ArrayKind
    t: ArrayKind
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


def local_lines(
    kernels: Kernels, sample: Sample[Array], values: Array, weights: Array, z: Array
) -> Local:
    """Return the weighted local line of each column of `values`, at each point of z."""
    columns = jnp.column_stack([weights, weights[:, None] * values])
    means = over_blocks(
        lambda t, kind, v: kernels.of_rows(t, kind).T @ v, sample.t, sample.kind, columns
    ).sum(axis=0)
    sums = kernels.of_grid(z) @ means
    s = sums[..., :1]
    b = sums[:2, :, 1:]
    delta = s[0] * s[2] - s[1] ** 2
    sound = (s[0] > 0) & (delta > 1.5 * s[0] ** 2)
    delta = jnp.where(sound, delta, 1.0)
    return Local(
        s=s[..., 0],
        b=b,
        level=(s[2] * b[0] - s[1] * b[1]) / delta,
        slope=(s[0] * b[1] - s[1] * b[0]) / delta,
        sound=sound[:, 0],
    )


def _grid(method: str, limits: Array, count: int, key: Array) -> tuple[Array, Array]:
    """Return points and weights that integrate over the range."""
    width = limits[1] - limits[0]
    if method != "importance":
        points, weights = nodes(count)
        return limits[0] + width * points, width * weights
    # The paper draws from N(0, 1), and its range is 5.4 wide.
    u = jax.random.normal(key, (IMPORTANCE_DRAWS,))
    sd = width / 5.4
    inverse_density = (abs(u) < 2.7) * sd * jnp.sqrt(2 * jnp.pi) * jnp.exp(u**2 / 2)
    return limits.mean() + sd * u, inverse_density / IMPORTANCE_DRAWS


@partial(jax.jit, static_argnames=("method", "count", "units"))
@full_precision()
def coefficients(
    sample: Sample[Array], h: Scalar, limits: Array, key: Array, method: str, count: int, units: int
) -> tuple[Array, Array, Array]:
    """Return β, its derivative in each of `units` row weights, and whether it is identified."""
    n = len(sample.y)
    values = jnp.column_stack([sample.x, sample.y])
    if method == "profile":
        values = values - values.mean(axis=0)
    z, dz = _grid(method, limits, 2 * count, key)

    def solve(weights: Array) -> tuple[Array, tuple[Array, Array]]:
        kernels = Kernels.of(sample.error._replace(weights=weights[sample.owner]), h, count)
        shares = weights[:n] / weights[:n].sum()
        line = local_lines(kernels, sample, values, shares, z)
        kept = jnp.where(line.sound, dz, 0.0)
        if method == "profile":
            inside = over_blocks(
                lambda *row: kernels.of_rows(*row) @ (kept @ kernels.of_grid(z)[0]),
                sample.t,
                sample.kind,
            )
            products = (
                (values.T * shares * inside.ravel()[:n]) @ values
                - (line.level.T * kept) @ line.b[0]
                - (line.slope.T * kept) @ line.b[1]
            )
        else:
            products = (values.T * shares) @ values - (line.level.T * kept * line.s[0]) @ line.level
        gram = products[:-1, :-1]
        inverse, regular = invert(gram)
        beta = inverse @ products[:-1, -1]
        sd = sample.x.std(axis=0)
        is_definite = jnp.linalg.eigvalsh(gram / jnp.outer(sd, sd))[0] > 0
        return beta, (beta, regular & is_definite)

    influence, (beta, regular) = jax.jacrev(solve, has_aux=True)(jnp.ones(units))
    return beta, influence, regular


@partial(jax.jit, static_argnames=("count", "units"))
@full_precision()
def steady_profile(
    sample: Sample[Array], h: Scalar, limits: Array, key: Array, count: int, units: int
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Return a bandwidth, and the `coefficients` of the profile method at it.

    It is the least from h to 2h whose standard errors are within half again of those at 2h. Under a
    large error, h itself can make them fifty times as great.
    """
    widths = h * np.array([2, 1, 1.15, 1.3, 1.5, 1.75, 2])

    def step(state: Tree) -> Tree:
        i, allowed, _, _ = state
        fit = coefficients(sample, widths[i], limits, key, "profile", count, units)
        _, influence, regular = fit
        se = jnp.linalg.norm(influence, axis=1)
        allowed = jnp.where(i == 0, jnp.where(regular, 1.5 * se, jnp.inf), allowed)
        steady = (i > 0) & regular & (se <= allowed).all()
        return i + 1, allowed, steady | (i + 1 == len(widths)), fit

    p = sample.x.shape[1]
    no_fit = (jnp.zeros(p), jnp.zeros((p, units)), False)
    # The state is the next width, the greatest errors allowed, whether to stop, and the last fit.
    start: Tree = (0, jnp.zeros(p), False, no_fit)
    tried, _, _, fit = jax.lax.while_loop(lambda state: ~state[2], step, start)
    return widths[tried - 1], fit


class Curve(NamedTuple):
    """The estimate of g at each grid point, with its variance and the density of Z."""

    value: Array
    var: Array
    debiased: Array  # with the h² term of the bias extrapolated away
    debiased_var: Array
    density: Array


@partial(jax.jit, static_argnames=("count", "debias"))
@full_precision()
def curve(
    sample: Sample[Array],
    beta: Array,
    cov: Array,
    h: Scalar,
    z: Array,
    count: int,
    debias: bool = True,
) -> Curve:
    """Return ĝ = a[Y - X'β] with its sandwich variance. It is NaN where the data are too thin."""
    n = len(sample.y)
    residuals = sample.y - sample.x @ beta
    values = jnp.column_stack([residuals, sample.x])
    # The rows of `mix` make the curve and the debiased curve from the fits at these widths.
    if debias:
        widths = [h, WIDER * h]
        mix = np.array([[1, 0], [WIDER**2, -1]]) / [[1], [WIDER**2 - 1]]
    else:
        widths = [h]
        mix = np.ones((2, 1))
    fits = []
    for width in widths:
        kernels = Kernels.of(sample.error, width, count)
        fits.append((kernels, local_lines(kernels, sample, values, jnp.full(n, 1 / n), z)))
    lines = [line for _, line in fits]

    def squares(t: Array, kind: Array, residual: Array, present: Array) -> Array:
        influences = []
        for kernels, line in fits:
            k = kernels.of_rows(t, kind) @ kernels.of_grid(z).mT
            scores = k[:2] * (residual[:, None] - line.level[:, 0]) - k[1:] * line.slope[:, 0]
            s = line.s
            influences.append((s[2] * scores[0] - s[1] * scores[1]) / (s[0] * s[2] - s[1] ** 2))
        return present @ jnp.tensordot(mix, jnp.stack(influences), 1) ** 2

    levels = jnp.stack([jnp.where(line.sound[:, None], line.level, jnp.nan) for line in lines])
    levels = jnp.stack([levels[0], jnp.tensordot(mix[1], levels, 1)])
    var = over_blocks(squares, sample.t, sample.kind, residuals, jnp.ones(n)).sum(axis=0) / n**2
    from_beta = ((levels[..., 1:] @ cov) * levels[..., 1:]).sum(axis=-1)
    # Adding zero times the curve makes the variance NaN wherever the curve is.
    var = var + from_beta + 0 * levels[..., 0]
    return Curve(
        value=levels[0, :, 0],
        var=var[0],
        debiased=levels[1, :, 0],
        debiased_var=var[1],
        density=lines[0].s[0],
    )


def signal_var(sample: Sample[Array]) -> Array:
    """Return the variance of Z: that of the mean reading, less that of its error."""
    return jnp.var(sample.t) - sample.error.var * jnp.mean(1 / sample.error.readings[sample.kind])


@jax.jit
@full_precision()
def bandwidth(sample: Sample[Array]) -> Array:
    """Return the h of least asymptotic integrated squared error for a normal density of Z."""
    sd = jnp.sqrt(signal_var(sample))
    t, weights = nodes(32)
    h = sd * np.geomspace(0.02, 1.5, 200)
    frequency = np.r_[0, np.geomspace(0.1, 50, 160)] / sd
    shares = jnp.bincount(sample.kind, length=len(sample.error.readings)) / len(sample.t)
    cf = sample.error.cf(frequency)
    # Past a zero of the characteristic function nothing can be recovered.
    cf = jnp.where(jnp.cumsum(cf <= 1e-100, axis=1) > 0, 1e-100, cf)
    gain = jnp.exp(jnp.interp(t / h[:, None], frequency, jnp.log(shares @ cf**-2)))
    variance = gain @ (weights * (1 - t**2) ** 6) / (np.pi * len(sample.t) * h)
    return h[jnp.argmin(variance + 27 * h**4 / (8 * np.sqrt(np.pi) * sd**5))]


@partial(jax.jit, static_argnames="count")
@full_precision()
def curve_bandwidth(sample: Sample[Array], beta: Array, h: Scalar, count: int) -> Array:
    """Return the bandwidth from h/2 to 2h that suits the curve best.

    It has the least mean of (3 h² g″)² plus the variance, on the central 80% of T.
    """
    z = jnp.linspace(jnp.quantile(sample.t, 0.1), jnp.quantile(sample.t, 0.9), 25)
    centre = sample.t.mean()
    sd = sample.t.std()
    pilot = jnp.asarray(jnp.polyfit((sample.t - centre) / sd, sample.y - sample.x @ beta, 5))
    bend = jnp.polyval(jnp.polyder(pilot, 2), (z - centre) / sd) / sd**2
    # The variance falls as 1/n, so a part of a large sample gives it well enough.
    every = -(-len(sample.y) // PILOT_ROWS)
    part = sample._replace(
        y=sample.y[::every], x=sample.x[::every], t=sample.t[::every], kind=sample.kind[::every]
    )

    def risk(width: Scalar) -> Array:
        cov = jnp.zeros((len(beta), len(beta)))
        var = curve(part, beta, cov, width, z, count, debias=False).var / every
        # A point with no sound fit counts as an error the size of the response's spread.
        return jnp.where(jnp.isnan(var), jnp.var(sample.y), (3 * width**2 * bend) ** 2 + var).mean()

    candidates = h * np.geomspace(0.5, 2, 13)
    return candidates[jnp.argmin(jax.lax.map(risk, candidates))]


def default_limits(t: Array) -> Array:
    """Return the range of the central 90% of the readings."""
    return jnp.quantile(t, jnp.array([0.05, 0.95]))
