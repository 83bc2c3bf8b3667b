"""Samplers, small linear algebra, sorting and lookups, against JAX's own values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.scipy import linalg, stats
from support import close

import mejax as mj
from mejax.compiler import RowMap

GRID = np.linspace(-2, 2, 200)
EDGES = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -2.5, 1e-300])
DRAWS = {
    "gamma": lambda k: random.gamma(k, np.array([0.3, 2.5])),
    "beta": lambda k: random.beta(k, 2.0, 0.5),
    "t": lambda k: random.t(k, 5.0),
    "truncated": lambda k: random.truncated_normal(k, -1.0, 2.0),
    "sure things": lambda k: random.binomial(k, 7, np.array([0.0, 0.3, 1.0])),
    "choice": lambda k: random.choice(k, 3, p=np.array([0.2, 0.3, 0.5])),
    "without replacement": lambda k: random.choice(k, 3, (2,), False, np.array([0.2, 0.3, 0.5])),
    "permutation": lambda k: random.permutation(k, 4),
    "long table": lambda k: random.choice(k, GRID),
    "order": lambda k: jnp.argsort(random.choice(k, EDGES, (4,))),
    "search": lambda k: jnp.searchsorted(GRID, random.choice(k, EDGES), "right"),
    "next": lambda k: jnp.nextafter(*random.choice(k, EDGES[[0, 1, 2, 5, 6]], (2,))),
    "power": lambda k: jnp.power(*random.choice(k, np.r_[EDGES, 0.3, 40.0, 3.0], (2,))),
}


@pytest.mark.parametrize("draw", DRAWS.values(), ids=DRAWS)
def test_a_draw_has_jax_s_stream(draw):
    def row(i):
        return jnp.ravel(draw(random.fold_in(random.key(3), i))) * 1.0

    expected = jax.jit(jax.vmap(row))(np.arange(2000, dtype=np.uint32))
    drawn = RowMap(row, [], [], numbered=True)([], 1, 2000)[0].T
    close(drawn, expected, 1e-11, 1e-300, equal_nan=True)  # some draw from EDGES, which has NaN


def spread(t, r):
    return jnp.outer(r["x"], r["x"]) + jnp.diag(jnp.exp(t))


FUNCTIONS = {
    "solve": lambda t, r, v: jnp.linalg.solve(spread(t, r)[::-1], t),
    "inverse": lambda t, r, v: (
        jnp.linalg.inv(spread(t, r))[0] * jnp.linalg.slogdet(spread(t, r))[1]
    ),
    "cholesky": lambda t, r, v: linalg.cho_solve(linalg.cho_factor(spread(t, r)), t),
    "density": lambda t, r, v: jax.grad(
        lambda t: stats.multivariate_normal.logpdf(r["x"], t, spread(t, r))
    )(t),
    "interp": lambda t, r, v: jnp.interp(t * r["x"], GRID, v),
    "einsum": lambda t, r, v: jnp.einsum("ij,j,i->i", spread(t, r), t, r["x"]) / 9,
    "checkpoint": lambda t, r, v: jax.checkpoint(jnp.sin)(t * r["x"]),
    "sort": lambda t, r, v: jnp.sort(t * r["x"]) + lax.top_k(t + r["x"], 2)[0][1],
    "label": lambda t, r, v: jnp.outer(t, v[:6]).ravel()[r["g"]] * r["x"] + v[r["g"]],
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_an_estimating_function_and_its_jacobian_are_native(function, rng):
    rows, args = {"x": rng.normal(size=(40, 3)), "g": rng.integers(-3, 20, 40)}, (np.sin(GRID),)

    def psi(t, r, v):
        return 0.1 * function(t, r, v) + r["x"] - t

    fit = mj.estimate(psi, np.zeros(3), rows, args=args, backend="native")
    values, slopes = (
        jax.jit(jax.vmap(f, (None, 0, None)))(fit.params, rows, *args)
        for f in (psi, jax.jacfwd(psi))
    )
    close(values.mean(0), 0, atol=1e-9)
    close([fit.bread, fit.meat], [-slopes.mean(0), values.T @ values / 40], 1e-6, 1e-9)
