"""Studies whose covariance is dear: Newey-West, and a bootstrap in each replicate.

Each peer is a NumPy loop over the replicates, on one core. It draws from the same law and has its
derivatives by hand. The bootstrap's peer fits all the resamples of a replicate as one array.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import duration, one_core, race
from scipy.signal import lfilter
from scipy.special import expit

import mejax as mj

Data = dict[str, np.ndarray]

ROWS = 500
LAGS = 6
MEMORY = 0.6  # the autocorrelation of the covariate and of the error
RESAMPLES = 200
BETA = np.array([-0.5, 1.0, 0.3])


# Least squares on a time series


def series(key: jax.Array, n: int) -> dict[str, jax.Array]:
    def step(last: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
        now = MEMORY * last + shock
        return now, now

    x, z, error = jax.lax.scan(step, jnp.zeros(3), jax.random.normal(key, (n, 3)))[1].T
    return {"x": x, "z": z, "y": BETA[0] + BETA[1] * x + BETA[2] * z + error}


def draw_series(rng: np.random.Generator) -> Data:
    x, z, error = lfilter([1.0], [1.0, -MEMORY], rng.standard_normal((3, ROWS)))
    return {"x": x, "z": z, "y": BETA[0] + BETA[1] * x + BETA[2] * z + error}


def least_squares(beta: jax.Array, row: dict[str, jax.Array]) -> jax.Array:
    x = jnp.array([1.0, row["x"], row["z"]])
    return (row["y"] - x @ beta) * x


def numpy_newey_west(data: Data) -> np.ndarray:
    x = np.array([np.ones(ROWS), data["x"], data["z"]])
    inverse = np.linalg.inv(x @ x.T)
    beta = inverse @ (x @ data["y"])
    psi = x * (data["y"] - beta @ x)
    half = psi @ psi.T / 2
    for lag in range(1, LAGS + 1):
        half += (1 - lag / (LAGS + 1)) * (psi[:, lag:] @ psi[:, :-lag].T)
    return np.array([beta, np.sqrt(np.diag(inverse @ (half + half.T) @ inverse))])


# Logistic regression with a bootstrap


def patient(key: jax.Array) -> dict[str, jax.Array]:
    first, second = jax.random.split(key)
    x, z = jax.random.normal(first, (2,))
    chance = jax.nn.sigmoid(BETA[0] + BETA[1] * x + BETA[2] * z)
    return {"x": x, "z": z, "y": 1.0 * jax.random.bernoulli(second, chance)}


def draw_patients(rng: np.random.Generator) -> Data:
    x, z = rng.standard_normal((2, ROWS))
    chance = expit(BETA[0] + BETA[1] * x + BETA[2] * z)
    return {"x": x, "z": z, "y": 1.0 * (rng.random(ROWS) < chance)}


def logistic(beta: jax.Array, row: dict[str, jax.Array]) -> jax.Array:
    x = jnp.array([1.0, row["x"], row["z"]])
    return (row["y"] - jax.nn.sigmoid(x @ beta)) * x


def logistic_roots(
    x: np.ndarray, y: np.ndarray, copies: np.ndarray, beta: np.ndarray
) -> np.ndarray:
    """Return the estimate for each row of `copies`, by Newton's method on all of them at once."""
    products = (x[:, None] * x).reshape(-1, ROWS).T
    for _ in range(100):
        chance = 1 / (1 + np.exp(-beta @ x))
        information = (copies * (chance * (1 - chance))) @ products
        score = (copies * (y - chance)) @ x.T
        step = np.linalg.solve(information.reshape(-1, len(x), len(x)), score[..., None])[..., 0]
        beta = beta + step
        if np.abs(step).max() < 1e-8:
            break
    return beta


def numpy_bootstrap(data: Data) -> np.ndarray:
    x = np.array([np.ones(ROWS), data["x"], data["z"]])
    beta = logistic_roots(x, data["y"], np.ones((1, ROWS)), np.zeros((1, len(x))))
    draws = logistic_roots(x, data["y"], _copies(), beta)
    np.quantile(draws, [0.025, 0.975], axis=0)  # a study keeps these too
    return np.array([beta[0], draws.std(axis=0, ddof=1)])


@cache
def _copies() -> np.ndarray:
    """Return how often each of mejax's resamples holds each row, so that the peer can be checked.

    Like mejax, the peer then uses the same resamples for every replicate. A resample's mean of
    the indicator of a row is its share of that row.
    """
    shares = []
    for indicators in np.split(np.eye(ROWS), ROWS // 4, axis=1):
        found = mj.estimate(_mean, np.zeros(4), indicators, cov_type=mj.Bootstrap(RESAMPLES))
        shares.append(found.draws)
    return np.round(ROWS * np.hstack(shares))


def _mean(mean: jax.Array, value: jax.Array) -> jax.Array:
    return value - mean


class Job(NamedTuple):
    title: str
    design: mj.designs.Design
    estimator: mj.Estimator
    reps: int
    draw: Callable[[np.random.Generator], Data]
    peer: Callable[[Data], np.ndarray]


JOBS = [
    Job(
        title=f"least squares with `HAC(lags={LAGS})`",
        design=mj.designs.Custom(sample=series, truth=BETA),
        estimator=mj.Estimator(least_squares, np.zeros(3), cov_type=mj.HAC(LAGS)),
        reps=5000,
        draw=draw_series,
        peer=numpy_newey_west,
    ),
    Job(
        title=f"logistic regression with `Bootstrap({RESAMPLES})`",
        design=mj.designs.Custom(patient, truth=BETA),
        estimator=mj.Estimator(logistic, np.zeros(3), cov_type=mj.Bootstrap(RESAMPLES)),
        reps=100,
        draw=draw_patients,
        peer=numpy_bootstrap,
    ),
]


def _row(job: Job, rounds: int) -> list[str]:
    def ours() -> mj.Study:
        return mj.simulate(job.design, {"it": job.estimator}, ROWS, job.reps, progress=False)

    def theirs() -> None:
        rng = np.random.default_rng(0)
        with one_core():
            for _ in range(job.reps):
                job.peer(job.draw(rng))

    study = ours()
    for replicate in range(3):
        expected = job.peer(jax.tree.map(np.asarray, study.data(replicate)))
        found = [study.params["it"][replicate], study.se["it"][replicate]]
        np.testing.assert_allclose(found, expected, rtol=1e-6, equal_nan=False)
    times = race(rounds, ours=ours, theirs=theirs)
    return [
        f"{job.title}, {job.reps:,} replicates of {ROWS} rows",
        duration(times["ours"]),
        "NumPy loop",
        duration(times["theirs"]),
        f"{times['theirs'] / times['ours']:.2g}×",
    ]


def rows(rounds: int) -> Iterator[list[str]]:
    """Yield each study with its time, its peer with its time, and the peer's time over ours."""
    for job in JOBS:
        yield _row(job, rounds)
