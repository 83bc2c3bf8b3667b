"""The jobs that the checks for a GPU have in common."""

from typing import Any

import jax
import jax.numpy as jnp

import mejax as mj
from mejax.study.files import named_studies

STUDIES = [*named_studies(), "formula"]


def logistic(beta: jax.Array, row: dict[str, jax.Array]) -> jax.Array:
    """The score of a logistic regression with an intercept."""
    terms = jnp.concatenate([jnp.ones(1), row["x"]])
    return terms * (row["y"] - jax.nn.sigmoid(terms @ beta))


def _row_with_a_noisy_covariate(key: jax.Array) -> dict[str, jax.Array]:
    normal_key, count_key = jax.random.split(key)
    x, z, error = jax.random.normal(normal_key, (3,))
    count = jax.random.poisson(count_key, jnp.exp(0.2 + 0.5 * x - 0.3 * z))
    return {"y": count, "w": x + 0.5 * error, "z": z}


def study(name: str) -> dict[str, Any]:
    """Return the design, the methods and n of a study's first condition."""
    if name == "formula":
        method = mj.FormulaEstimator("y ~ me(w, var=0.25) + z", family="poisson")
        design = mj.designs.Custom(_row_with_a_noisy_covariate, [0.2, 0.5, -0.3])
        return {"design": design, "methods": {"formula": method}, "n": 1000}
    arguments = mj.read_study(name)
    sizes = arguments["n"]
    return {
        "design": next(iter(arguments["design"].values())),
        "methods": arguments["methods"],
        "n": sizes if isinstance(sizes, int) else sizes[0],
    }
