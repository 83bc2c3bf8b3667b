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


def counts(error_cov: np.ndarray) -> designs.Poisson:
    x = laws.Normal(mean=peers.MEAN, cov=peers.COV)
    return designs.Poisson(peers.BETA, x, laws.Normal(cov=error_cov))


def poisson_score(beta: jax.Array, row: tuple[jax.Array, jax.Array]) -> jax.Array:
    x, y = row
    return (y - jnp.exp(x @ beta)) * x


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


def gamma_score(beta: jax.Array, row: Any, shrink: Any = 0.0) -> jax.Array:
    x = jnp.append(1.0, row["x"])
    return (row["y"] * jnp.exp(-x @ beta) - 1) * x - shrink * beta


def _sizes(key: jax.Array, x: jax.Array) -> Any:
    mean = jnp.exp(peers.GAMMA_BETA[0] + x @ peers.GAMMA_BETA[1:])
    return {"x": x, "y": mean * jax.random.gamma(key, float(peers.SHAPE)) / peers.SHAPE}


def draw_sizes(key: jax.Array) -> Any:
    first, second = jax.random.split(key)
    return _sizes(second, jax.random.normal(first, (3,)))


def draw_by_samplers(key: jax.Array) -> Any:
    a, b, c, d = jax.random.split(key, 4)
    x = [jax.random.beta(a, 2.0, 3.0), jax.random.t(b, 8.0), jax.random.truncated_normal(c, -1, 2)]
    return _sizes(d, jnp.array(x))


def gamma(draw: Any) -> tuple[designs.Custom, dict[str, mj.Estimator]]:
    return designs.Custom(draw, peers.GAMMA_BETA), {"mine": mj.Estimator(gamma_score, np.zeros(4))}


def instrumented(beta: jax.Array, row: Any) -> jax.Array:
    """Four equations for two parameters."""
    return (row["y"] * jnp.exp(-beta[0] - beta[1] * row["x"][0]) - 1) * jnp.append(1.0, row["x"])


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


def cox_table(n: int = 100_000) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((10, n))
    wait, lost = rng.exponential(np.exp(-np.linspace(-0.3, 0.3, 10) @ x)), rng.exponential(2, n)
    columns = {"time": np.minimum(wait, lost), "event": (wait < lost) + 0}
    return pd.DataFrame(columns | {f"x{j}": x[j] for j in range(10)})


def mejax_cox(table: pd.DataFrame) -> Any:
    fit = mj.fit("Surv(time, event) ~ .", table)
    return np.array([fit.params, fit.bse])


def lifelines_cox(table: pd.DataFrame) -> Any:
    from lifelines import CoxPHFitter

    fit = CoxPHFitter().fit(table, "time", "event", fit_options={"r_precision": 1e-13})
    return np.array([fit.params_, fit.standard_errors_])


def skewed_table(n: int = 5000) -> pd.DataFrame:
    """A probit response, a reading w with error variance 0.5, and a label that can be wrong."""
    rng = np.random.default_rng(0)
    z, g, noise = rng.standard_normal(n), rng.integers(0, 2, n), rng.standard_normal((2, n))
    x = 0.3 * z + rng.gamma(2, 0.5**0.5, n)
    label = (rng.random(n) < np.where(g, 0.85, 0.1)) + 0
    y = (x - 0.3 * z + 0.5 * g + noise[0] > 1.6) + 0
    return pd.DataFrame({"y": y, "w": x + 0.5**0.5 * noise[1], "z": z, "g": g, "label": label})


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
