"""What error variance makes a cheap reading agree with a precise study? Optax trains to it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mejax as mj

rng = np.random.default_rng(0)
x = rng.normal(size=5000)
data = {"y": 1 + 2 * x + rng.normal(size=5000), "w": x + rng.normal(0, 0.3**0.5, 5000)}
PRECISE_SLOPE = 2.0


def psi(beta: jax.Array, row: dict[str, jax.Array], var: jax.Array) -> jax.Array:
    x = jnp.array([1.0, row["w"]])
    return (row["y"] - x @ beta) * x + jnp.array([0.0, var * beta[1]])


@jax.jit
@jax.grad
def gradient(log_var: jax.Array) -> jax.Array:
    slope = mj.estimate(psi, jnp.zeros(2), data, args=(jnp.exp(log_var),)).params[1]
    return (slope - PRECISE_SLOPE) ** 2


log_var, optimiser = jnp.log(0.05), optax.adam(0.1)
state = optimiser.init(log_var)
for _ in range(200):
    change, state = optimiser.update(gradient(log_var), state)
    log_var = optax.apply_updates(log_var, change)
moments = np.cov(data["w"], data["y"], bias=True)
by_algebra = moments[0, 0] - moments[0, 1] / PRECISE_SLOPE
print(f"Optax finds an error variance of {jnp.exp(log_var):.3f}; algebra gives {by_algebra:.3f}.")
