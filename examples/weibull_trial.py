"""The worked example of Morris, White and Crowther (2019), with the settings of their R script.

Aim: to see what is lost by a baseline hazard that is too simple, or by none.
Data: a trial of 300 patients, followed for 5 years. The hazard is 0.1 γ t^(γ - 1) exp(θ treated),
where the shape γ is 1 or 1.5.
Estimand: the log hazard ratio, θ = -0.5.
Methods: exponential, Weibull and Cox regression, each with the standard errors of its model.
"""

import jax
import jax.numpy as jnp

import mejax as mj


def draw(key: jax.Array, shape: float) -> dict:
    first, second = jax.random.split(key)
    treated = 1.0 * jax.random.bernoulli(first)
    time = (jax.random.exponential(second) / (0.1 * jnp.exp(-0.5 * treated))) ** (1 / shape)
    return {"treated": treated, "time": jnp.minimum(time, 5.0), "died": 1.0 * (time < 5)}


def loglik(params: dict, row: dict) -> jax.Array:
    log_shape = params.get("log_shape", 0.0)  # the exponential model has none
    log_rate = params["log_rate"] + params["treated"] * row["treated"]
    log_cumulative_hazard = log_rate + jnp.exp(log_shape) * jnp.log(row["time"])
    return row["died"] * (log_shape + log_cumulative_hazard) - jnp.exp(log_cumulative_hazard)


score = mj.likelihood(loglik)
start = {"log_rate": -2.0, "treated": 0.0}
methods = {
    "exponential": mj.Estimator(score, start, cov_type="model"),
    "Weibull": mj.Estimator(score, start | {"log_shape": 0.0}, cov_type="model"),
    "Cox": mj.FormulaEstimator("Surv(time, died) ~ treated"),
}
grid = mj.designs.grid(
    lambda shape: mj.designs.Custom(draw, truth={"treated": -0.5}, args=(shape,)), shape=[1, 1.5]
)
study = mj.simulate(grid, methods, n=300, reps=1600)
summary = study.summary(asymptotic=False, reference="Weibull").set_index(["shape", "method"])
for measure in ("bias", "coverage", "sd", "relative_precision", "model_se", "relative_se_error"):
    cells = summary[measure].map("{:.3f}".format) + summary[f"{measure}_mcse"].map(
        " ({:.3f})".format
    )
    print(f"{measure} (Monte Carlo error)\n{cells.unstack(sort=False)}\n")
