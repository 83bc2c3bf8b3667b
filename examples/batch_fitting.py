"""Which of 20,000 genes respond to a dose measured with error? Uses a GPU if JAX has one."""

import jax
import jax.numpy as jnp
import numpy as np

import mejax as mj

rng = np.random.default_rng(0)
dose = rng.normal(size=300)
effects = np.where(np.arange(20_000) < 500, 0.4, 0.0)
counts = rng.poisson(np.exp(1 + effects[:, None] * dose))
measured = dose + rng.normal(0, 0.5, 300)


def psi(beta: jax.Array, row: dict[str, jax.Array], var: float) -> jax.Array:
    rate = jnp.exp(beta[0] + beta[1] * row["w"] - var * beta[1] ** 2 / 2)
    return row["y"] * jnp.array([1, row["w"]]) - rate * jnp.array([1, row["w"] - var * beta[1]])


fits = mj.estimate_batch(
    psi, jnp.array([1.0, 0.0]), {"y": counts}, shared={"w": measured}, args=(0.25,)
)
found = np.asarray(abs(fits.params[:, 1]) > 4.7 * fits.se[:, 1])
print(f"On {jax.default_backend()} ({fits.backend}): {fits.message}")
print(f"Found {found[:500].sum()} of the 500 that respond, and {found[500:].sum()} that do not.")
print(f"Their mean estimated effect is {fits.params[:500, 1].mean():.3f}; the truth is 0.4.")
