"""Does x move the top of the distribution more than the bottom? Smoothed quantile regression.

The usual equation, (τ - [y < x'β]) x, jumps as β moves, so it has no slope for Newton's method or
the sandwich. With the indicator smoothed to sigmoid((x'β - y) / h), it is the gradient of the
objective below. That is no log-likelihood, but `likelihood` climbs any objective, and the sandwich
is still right. A smaller bandwidth h gives less bias, and noisier standard errors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import mejax as mj

ROWS = 4000

rng = np.random.default_rng(0)
x = rng.uniform(0, 2, ROWS)
data = {"x": x, "y": 5 + x + (1 + x / 2) * rng.normal(size=ROWS)}


def objective(beta: jax.Array, row: dict[str, jax.Array], tau: float, h: float) -> jax.Array:
    residual = row["y"] - beta[0] - beta[1] * row["x"]
    return -tau * residual - h * jax.nn.softplus(-residual / h)


psi = mj.likelihood(objective)
bandwidth = data["y"].std() * ROWS ** (-1 / 3)
print("quantile  slope     se  truth")
for tau in (0.1, 0.5, 0.9):
    fit = mj.estimate(psi, jnp.zeros(2), data, args=(tau, bandwidth))
    truth = 1 + stats.norm.ppf(tau) / 2
    print(f"{tau:8}  {fit.params[1]:.3f}  {fit.se[1]:.3f}  {truth:.3f}")
