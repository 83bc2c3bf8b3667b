"""The designs and tables that the benchmarks run on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import peers

import mejax as mj
from mejax import designs, laws

COUNTS = designs.Poisson(
    peers.BETA,
    laws.Normal(mean=peers.MEAN, cov=peers.COV),
    laws.Independent(laws.Zero(), laws.Zero(), laws.Normal(var=peers.VAR)),
)
MEALS = "meals_out ~ me(sqrt(fiber1), sqrt(fiber2)) + age + bmi"
HEART = "chd ~ me((lsbp2 + lsbp3) / 2, var=0.0064) + age + smoke + chol3"
GLM_FORMULA = "y ~ " + " + ".join(f"x{j}" for j in range(10))


def quadratic(error_var: Any = 0.3) -> designs.Polynomial:
    x, error = laws.Normal(mean=0.7, var=1.2), laws.Normal(var=error_var)
    return designs.Polynomial(peers.QUADRATIC, x, error, 0.5)


def logistic_score(beta: jax.Array, row: Any) -> jax.Array:
    x = jnp.append(1.0, row["x"])
    return (row["y"] - jax.nn.sigmoid(x @ beta)) * x


def logistic(p: int) -> tuple[designs.Custom, dict[str, mj.Estimator]]:
    """A design and an estimator as a user would write them."""
    beta = peers.logistic_truth(p)

    def draw(key: jax.Array) -> Any:
        first, second = jax.random.split(key)
        x = jax.random.normal(first, (p - 1,))
        return {
            "x": x,
            "y": jax.random.bernoulli(second, jax.nn.sigmoid(beta[0] + x @ beta[1:])) * 1.0,
        }

    return designs.Custom(draw, beta), {"mine": mj.Estimator(logistic_score, np.zeros(p))}


def glm_table(n: int = 1_000_000) -> pd.DataFrame:
    data = peers.draw_binary(np.random.default_rng(0), n, 11)
    return pd.DataFrame({"y": data["y"], **{f"x{j}": data["x"][:, j] for j in range(10)}})


def gee_table(clusters: int = 20_000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x, subject = rng.standard_normal((3, 4 * clusters)), np.repeat(np.arange(clusters), 4)
    mean = np.exp(0.5 + [0.3, -0.2, 0.1] @ x) * rng.gamma(3, 1 / 3, clusters)[subject]
    return pd.DataFrame({"y": rng.poisson(mean), "a": x[0], "b": x[1], "c": x[2], "id": subject})


def mejax_glm(table: pd.DataFrame) -> Any:
    fit = mj.fit(GLM_FORMULA, table, family="binomial")
    return np.array([fit.params, fit.bse])


def statsmodels_glm(table: pd.DataFrame) -> Any:
    import statsmodels.api as sm

    fit = sm.GLM(
        table["y"].to_numpy(), sm.add_constant(table.iloc[:, 1:].to_numpy()), sm.families.Binomial()
    ).fit()
    return np.array([fit.params, fit.bse])


def mejax_gee(table: pd.DataFrame) -> Any:
    fit = mj.fit("y ~ a + b + c", table, family="poisson", cluster="id", corr="exchangeable")
    return np.array([fit.params, fit.bse])


def statsmodels_gee(table: pd.DataFrame) -> Any:
    import statsmodels.api as sm

    x = sm.add_constant(table[["a", "b", "c"]].to_numpy())
    fit = sm.GEE(
        table["y"].to_numpy(),
        x,
        table["id"].to_numpy(),
        family=sm.families.Poisson(),
        cov_struct=sm.cov_struct.Exchangeable(),
    ).fit()
    return np.array([fit.params, fit.bse])


def curve_table(n: int) -> dict[str, np.ndarray]:
    data = designs.PartiallyLinear().sample(0, n)
    return {"y": data["y"], "t": data["t"], **{f"x{j + 1}": data["x"][:, j] for j in range(3)}}


def map_table(n: int) -> dict[str, np.ndarray]:
    """The fields are sums of random waves, which need no n × n matrix."""
    rng = np.random.default_rng(0)
    sites = rng.uniform(0, 80, (n, 2))
    x, field = (
        sum(np.cos(sites @ rng.normal(0, 0.2, 2) + rng.uniform(0, 7)) for _ in range(50)) / 5
        for _ in range(2)
    )
    return {
        "y": 1 + 2 * x + 0.7 * field + rng.normal(0, 0.7, n),
        "w": x + rng.normal(0, 0.45, n),
        "east": sites[:, 0],
        "north": sites[:, 1],
    }
