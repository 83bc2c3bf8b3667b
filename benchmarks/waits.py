"""The wait for a first result, in jobs that take long to compile. Each has a new process."""

import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import duration, in_new_process, seconds

import mejax as mj
from mejax.study.files import read_study

Job = tuple[Callable[..., jax.Array], np.ndarray, Any]  # the arguments of `estimate`

ROWS = 500
NODES = 20
OBSERVATIONS = 6
STEPS = 300
OBESITY = (
    "I(bmi >= 30) ~ me(sqrt(fiber1), sqrt(fiber2)) + sugar1 + sbp2"
    " + sex * (age + I(age**2 / 100) + hdl + a1c + meals_out)"
)


def random_intercept() -> Job:
    """Return the score of a logistic model in which each row is a cluster, with some data."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(NODES)

    def log_likelihood(theta: jax.Array, row: dict[str, jax.Array]) -> jax.Array:
        eta = (row["x"] @ theta[:-1])[:, None] + jnp.exp(theta[-1]) * nodes
        given_node = (row["y"][:, None] * eta - jnp.logaddexp(0, eta)).sum(axis=0)
        return jax.scipy.special.logsumexp(given_node, b=weights)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, OBSERVATIONS, 3))
    x[..., 0] = 1.0
    eta = x @ [-0.5, 0.3, 0.5] + rng.normal(size=(ROWS, 1))
    y = (eta + rng.logistic(size=eta.shape) > 0).astype(float)
    return jax.grad(log_likelihood), np.zeros(4), {"x": x, "y": y}


def filtered_series() -> Job:
    """Return the score of a model in which each row is a series, with some data."""

    def log_likelihood(theta: jax.Array, series: jax.Array) -> jax.Array:
        def step(forecast: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
            log_density = -((y - forecast) ** 2 * jnp.exp(-theta[2]) + theta[2]) / 2
            return theta[0] * forecast + theta[1] * y, log_density

        return jax.lax.scan(step, jnp.zeros(()), series)[1].sum()

    series = np.random.default_rng(0).normal(size=(ROWS, STEPS))
    forecast = np.zeros(ROWS)
    for y in series.T:
        y += forecast
        forecast = 0.5 * forecast + 0.3 * y
    return jax.grad(log_likelihood), np.array([0.45, 0.28, 0.0]), series


def first_estimate(job: Job, backend: str) -> list[float]:
    """Return the seconds that a fit takes, and then its estimates in standard errors."""
    fits = []
    wait = seconds(lambda: fits.append(jax.block_until_ready(mj.estimate(*job, backend=backend))))
    return [wait, *np.asarray(fits[0].params) / np.asarray(fits[0].se)]


def first_summary() -> float:
    """Return the seconds that the summary of a short study takes."""
    settings = read_study("poisson-normal")
    study = mj.simulate(settings["design"], settings["methods"], n=500, reps=200, progress=False)
    return seconds(study.summary)


def first_mixture() -> float:
    """Return the seconds that a probit `mixture` with 15 columns takes."""
    table = mj.datasets.nhanes()
    return seconds(
        lambda: mj.fit(OBESITY, table, family="binomial", link="probit", method="mixture")
    )


def _beside_xla(title: str, job: str, rounds: int) -> list[str]:
    waits: dict[str, list[float]] = {"auto": [], "xla": []}
    for _ in range(rounds):
        estimates = []
        for backend, so_far in waits.items():
            call = f"print(*waits.first_estimate(waits.{job}(), {backend!r}))"
            wait, *estimate, _ = in_new_process("import waits", call)
            so_far.append(wait)
            estimates.append(estimate)
        np.testing.assert_allclose(estimates[0], estimates[1], atol=1e-4, equal_nan=False)
    ours = statistics.median(waits["auto"])
    theirs = statistics.median(waits["xla"])
    return [title, duration(ours), '`backend="xla"`', duration(theirs), f"{theirs / ours:.2g}×"]


def _alone(title: str, function: str, rounds: int) -> list[str]:
    waits = [in_new_process("import waits", f"print(waits.{function}())")[0] for _ in range(rounds)]
    return [title, duration(statistics.median(waits)), "", "", ""]


def rows(rounds: int) -> Iterator[list[str]]:
    """Yield each job with its wait, any peer with its wait, and the peer's wait over ours."""
    title = f"a random-intercept logistic likelihood, {OBSERVATIONS} observations by {NODES} nodes"
    yield _beside_xla(title, "random_intercept", rounds)
    yield _beside_xla(f"a likelihood with a `scan` of {STEPS} steps", "filtered_series", rounds)
    yield _alone("`summary()` of a short study of `poisson-normal`", "first_summary", rounds)
    yield _alone("a probit `mixture` on NHANES, 15 columns", "first_mixture", rounds)
