"""Can CS beat SS once the nuisance parameters are estimated? Schneeweiss (2005) leaves it open."""

import jax
import jax.numpy as jnp
import numpy as np

import mejax as mj
from mejax import designs, laws, theory


def design_at(u: jax.Array) -> designs.Polynomial:
    """X has variance 1, which loses nothing."""
    error_var, noise_var = 0.01 * 400 ** u[1], 0.01 * 1000 ** u[2]
    return designs.Polynomial(
        4 * u[3:] - 2, laws.Normal(mean=4 * u[0] - 2, var=1), laws.Normal(var=error_var), noise_var
    )


def advantage(u: jax.Array) -> jax.Array:
    """The least eigenvalue of Σ_C - Σ_S, scaled by SS's variances. Below 0, CS wins somewhere."""
    cs, ss = theory.acm(design_at(u), "cs"), theory.acm(design_at(u), "ss")
    scale = jnp.outer(ss.sd, ss.sd)
    return mj.compare(cs.cov / scale, ss.cov / scale)[0]


search = jax.jit(lambda settings: jax.lax.map(advantage, settings, batch_size=2000))
for degree in (2, 3):
    settings = np.random.default_rng(degree).random((50_000, 4 + degree))
    values = np.asarray(search(settings))
    wins = (values < -1e-8).sum()
    print(
        f"Degree {degree}: CS beats SS in {wins} of {len(values):,} settings; "
        f"the least eigenvalue is {values.min():.1e}."
    )
    if wins:
        print(f"  It is at {design_at(settings[values.argmin()])}")
