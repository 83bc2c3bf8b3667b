"""Weighting, regression and doubly robust estimators of a mean (Kang and Schafer, 2007).

Aim: to see how each fares when its models are wrong.
Data: y is linear in four normal covariates z, and is seen with a probability that is logistic in z.
A wrong model has four nonlinear functions of z in their place.
Estimand: the mean of y, which is 210.
Methods: one stack of estimating equations, so the standard errors allow for the fitted models.
"""

import jax
import jax.numpy as jnp

import mejax as mj


def draw(key: jax.Array, outcome_is_right: float, response_is_right: float) -> dict:
    first, second = jax.random.split(key)
    z1, z2, z3, z4, noise = jax.random.normal(first, (5,))
    y = 210 + 27.4 * z1 + 13.7 * (z2 + z3 + z4) + noise
    seen = jax.random.bernoulli(second, jax.nn.sigmoid(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4))
    right = jnp.array([1, z1, z2, z3, z4])
    x1, x2 = jnp.exp(z1 / 2), z2 / (1 + jnp.exp(z1)) + 10
    wrong = jnp.array([1, x1, x2, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2])
    return {
        "y": seen * y,
        "seen": 1.0 * seen,
        "for_outcome": jnp.where(outcome_is_right, right, wrong),
        "for_response": jnp.where(response_is_right, right, wrong),
    }


def psi(params: dict, row: dict) -> dict:
    chance = jax.nn.sigmoid(row["for_response"] @ params["response"])
    fitted = row["for_outcome"] @ params["outcome"]
    residual = row["seen"] * (row["y"] - fitted)
    return {
        "response": (row["seen"] - chance) * row["for_response"],
        "outcome": residual * row["for_outcome"],
        "weighting": row["seen"] / chance * (row["y"] - params["weighting"]),
        "regression": fitted - params["regression"],
        "doubly robust": fitted + residual / chance - params["doubly robust"],
    }


def design(outcome: float, response: float) -> mj.designs.Design:
    return mj.designs.Custom(draw, truth=210.0, args=(outcome, response))


names = ["weighting", "regression", "doubly robust"]
start = {"response": jnp.zeros(5), "outcome": jnp.zeros(5)} | dict.fromkeys(names, 200.0)
methods = {name: mj.Estimator(psi, start, report=lambda p, name=name: p[name]) for name in names}
model = {"right": 1.0, "wrong": 0.0}
study = mj.simulate(mj.designs.grid(design, outcome=model, response=model), methods, 1000, 1000)
columns = ["outcome", "response", "method", "bias", "median_bias", "rmse", "coverage", "failed"]
print(study.summary(asymptotic=False)[columns].round(2).to_string(index=False))
