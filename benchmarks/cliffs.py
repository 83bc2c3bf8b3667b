"""Studies off the plain path: risk sets, clusters, a survey and a validation table.

Each peer is a NumPy loop that draws from the same law, and has a Jacobian derived by hand.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from harness import duration, race
from peers import Data, newton, sandwich
from scipy.special import expit

import mejax as mj

ROWS = 600
CLUSTER_SIZE = 6
STRATA = 10
SLOPES = np.array([0.5, -0.3])
BETA = np.array([-0.5, 1.0, 0.3])
ERROR_VAR = 0.25
PEER_REPS = 400


# Cox regression


def cohort(key: jax.Array) -> dict[str, jax.Array]:
    first, second = jax.random.split(key)
    x = jax.random.normal(first, (2,))
    wait, lost = jax.random.exponential(second, (2,)) * jnp.array([jnp.exp(-x @ SLOPES), 2])
    return {"t": jnp.minimum(wait, lost), "d": 1.0 * (wait < lost), "x": x[0], "z": x[1]}


def draw_cohort(rng: np.random.Generator) -> Data:
    x = rng.standard_normal((2, ROWS))
    wait = rng.standard_exponential(ROWS) * np.exp(-SLOPES @ x)
    lost = 2 * rng.standard_exponential(ROWS)
    return {"t": np.minimum(wait, lost), "d": 1.0 * (wait < lost), "x": x[0], "z": x[1]}


def draw_noisy_cohort(rng: np.random.Generator) -> Data:
    x, error = rng.standard_normal((2, ROWS))
    wait, lost = rng.standard_exponential((2, ROWS))
    wait *= np.exp(-0.7 * x)
    w = x + ERROR_VAR**0.5 * error
    return {"time": np.minimum(wait, lost), "event": 1.0 * (wait < lost), "w": w[:, None]}


def cox_root(
    x: np.ndarray, event: np.ndarray, beta: np.ndarray, error_var: float, is_robust: bool
) -> np.ndarray:
    """Return the estimate and its errors, for rows in falling order of their untied times."""
    target = x @ event
    for _ in range(100):
        risk = np.exp(beta @ x)
        total = risk.cumsum()
        mean = (x * risk).cumsum(axis=1) / total
        hazard = (event / total)[::-1].cumsum()[::-1]
        information = (x * (risk * hazard)) @ x.T - (mean * event) @ mean.T
        score = target - mean @ event
        if error_var:
            score += error_var * event.sum() * beta
            information -= error_var * event.sum() * np.eye(len(beta))
        step = np.linalg.solve(information, score)
        beta = beta + step
        if np.abs(step).max() < 1e-8:
            break
    if not is_robust:
        return np.array([beta, np.sqrt(np.diag(np.linalg.inv(information)))])
    drift = (mean * (event / total))[:, ::-1].cumsum(axis=1)[:, ::-1]
    psi = event * (x - mean + error_var * beta[:, None]) - risk * (hazard * x - drift)
    return np.array([beta, sandwich(information, psi)])


def numpy_cox(data: Data) -> np.ndarray:
    order = np.argsort(data["t"])[::-1]
    x = np.array([data["x"][order], data["z"][order]])
    return cox_root(x, data["d"][order], np.zeros(2), error_var=0.0, is_robust=False)[None]


def numpy_corrected_cox(data: Data) -> np.ndarray:
    order = np.argsort(data["time"])[::-1]
    fit = partial(cox_root, data["w"][order].T, data["event"][order], is_robust=True)
    naive = fit(np.zeros(1), error_var=0.0)
    return np.array([naive, fit(naive[0], error_var=ERROR_VAR)])


# Logistic regression in clusters


def clusters(key: jax.Array, n: int) -> dict[str, jax.Array]:
    keys = jax.random.split(key, 3)
    cluster = jnp.arange(n) // CLUSTER_SIZE
    x, z = jax.random.normal(keys[0], (2, n))
    effects = jax.random.normal(keys[1], (n // CLUSTER_SIZE,))
    chance = jax.nn.sigmoid(BETA[0] + BETA[1] * x + BETA[2] * z + effects[cluster])
    return {"y": 1.0 * jax.random.bernoulli(keys[2], chance), "x": x, "z": z, "id": cluster}


def survey(key: jax.Array, n: int) -> dict[str, jax.Array]:
    data = clusters(key, n)
    return data | {"area": data["id"] % STRATA, "weight": jnp.exp(data["z"] / 2)}


def noisy_clusters(key: jax.Array, n: int) -> dict[str, jax.Array]:
    data = clusters(key, n)
    error = ERROR_VAR**0.5 * jax.random.normal(jax.random.fold_in(key, 3), (n,))
    return {"y": data["y"], "w": data["x"] + error, "z": data["z"]}


CLUSTER = np.arange(ROWS) // CLUSTER_SIZE


def draw_clusters(rng: np.random.Generator) -> Data:
    x, z = rng.standard_normal((2, ROWS))
    effects = rng.standard_normal(ROWS // CLUSTER_SIZE)
    chance = expit(BETA[0] + BETA[1] * x + BETA[2] * z + effects[CLUSTER])
    return {"y": 1.0 * (rng.random(ROWS) < chance), "x": x, "z": z}


def draw_survey(rng: np.random.Generator) -> Data:
    data = draw_clusters(rng)
    return data | {"weight": np.exp(data["z"] / 2)}


def draw_noisy_clusters(rng: np.random.Generator) -> Data:
    data = draw_clusters(rng)
    return data | {"w": data["x"] + ERROR_VAR**0.5 * rng.standard_normal(ROWS)}


def by_cluster(values: np.ndarray) -> np.ndarray:
    """Add up the last axis within each cluster. The peers know that the clusters are in order."""
    return values.reshape(*values.shape[:-1], -1, CLUSTER_SIZE) @ np.ones(CLUSTER_SIZE)


def logistic_root(
    x: np.ndarray,
    y: np.ndarray,
    by_unit: Callable[[np.ndarray], np.ndarray],
    weights: np.ndarray | None = None,
) -> np.ndarray:
    weighted = x if weights is None else x * weights

    def rows(beta: np.ndarray, each: bool) -> object:
        chance = expit(beta @ x)
        if each:
            return by_unit(weighted * (y - chance))
        return weighted @ (y - chance), (weighted * (chance * (1 - chance))) @ x.T

    return newton(rows, np.zeros(len(x)))


def design_of(data: Data) -> np.ndarray:
    return np.array([np.ones(ROWS), data["x"], data["z"]])


def numpy_clusters(data: Data) -> np.ndarray:
    return logistic_root(design_of(data), data["y"], by_cluster)[None]


def numpy_survey(data: Data) -> np.ndarray:
    def centred_in_strata(psi: np.ndarray) -> np.ndarray:
        totals = by_cluster(psi).reshape(len(psi), -1, STRATA)
        units = totals.shape[1]
        centred = totals - totals.mean(axis=1, keepdims=True)
        return centred.reshape(len(psi), -1) * (units / (units - 1)) ** 0.5

    return logistic_root(design_of(data), data["y"], centred_in_strata, data["weight"])[None]


def numpy_gee(data: Data) -> np.ndarray:
    x = design_of(data)
    y = data["y"]
    pairs = ROWS * (CLUSTER_SIZE - 1) / 2

    def rows(beta: np.ndarray, each: bool) -> object:
        chance = expit(beta @ x)
        sd = np.sqrt(chance * (1 - chance))
        slopes = x * sd
        residuals = (y - chance) / sd
        slope_totals = by_cluster(slopes)
        totals = by_cluster(residuals)
        squares = residuals @ residuals
        alpha = (totals @ totals - squares) / 2 / (pairs - len(x)) * (ROWS - len(x)) / squares
        share = alpha / (1 + (CLUSTER_SIZE - 1) * alpha)
        if each:
            return by_cluster(slopes * residuals) - share * slope_totals * totals
        score = slopes @ residuals - share * slope_totals @ totals
        return score, slopes @ slopes.T - share * slope_totals @ slope_totals.T

    return newton(rows, np.zeros(len(x)))[None]


# Calibration by a validation table, which is the same for every replicate

VALIDATION = draw_noisy_clusters(np.random.default_rng(1))


def calibration_line() -> tuple[np.ndarray, np.ndarray]:
    """Return the regression of the true values on (1, w, z), and its sandwich covariance."""
    regressors = design_of(VALIDATION | {"x": VALIDATION["w"]})
    bread = np.linalg.inv(regressors @ regressors.T)
    line = bread @ regressors @ VALIDATION["x"]
    moves = bread @ (regressors * (VALIDATION["x"] - line @ regressors))
    return line, moves @ moves.T


LINE, COV_OF_LINE = calibration_line()


def numpy_calibration(data: Data) -> np.ndarray:
    regressors = design_of(data | {"x": data["w"]})
    x = design_of(data | {"x": LINE @ regressors})
    y = data["y"]
    root_of_cov = np.linalg.cholesky(COV_OF_LINE)

    def rows(beta: np.ndarray, each: bool) -> object:
        chance = expit(beta @ x)
        weighted = x * (chance * (1 - chance))
        if not each:
            return x @ (y - chance), weighted @ x.T
        slope_in_line = -beta[1] * weighted @ regressors.T
        slope_in_line[1] += regressors @ (y - chance)
        return np.hstack([x * (y - chance), slope_in_line @ root_of_cov])

    return newton(rows, np.zeros(len(x)))[None]


class Job(NamedTuple):
    """A study, with the peer's way to draw one data set and to fit all the methods to it."""

    design: mj.designs.Design
    methods: object
    reps: int
    draw: Callable[[np.random.Generator], Data]
    fit: Callable[[Data], np.ndarray]


def jobs() -> dict[str, Job]:
    def logistic(sample: Callable, formula: str = "y ~ x + z", **options: object) -> tuple:
        estimator = mj.FormulaEstimator(formula, family="binomial", **options)
        return mj.designs.Custom(sample=sample, truth=BETA), {"it": estimator}, 6000

    survival = mj.designs.Custom(cohort, truth=SLOPES)
    noisy = mj.designs.Cox([0.7], mj.laws.Normal(var=1), mj.laws.Normal(var=ERROR_VAR))
    design = {"cluster": "id", "strata": "area", "weights": "weight", "weight_type": "sampling"}
    calibration = logistic(
        noisy_clusters, "y ~ me(w, truth=x) + z", validation=VALIDATION, method="rc"
    )
    return {
        "a study of `Surv(t, d) ~ x + z`": Job(
            survival,
            {"it": mj.FormulaEstimator("Surv(t, d) ~ x + z")},
            6000,
            draw_cohort,
            numpy_cox,
        ),
        "`designs.Cox`, naive and corrected": Job(
            noisy, ["naive", "cs"], 4000, draw_noisy_cohort, numpy_corrected_cox
        ),
        "a logistic formula with `cluster=`, from `Custom(sample=)`": Job(
            *logistic(clusters, cluster="id"), draw_clusters, numpy_clusters
        ),
        "the same as an exchangeable GEE": Job(
            *logistic(clusters, cluster="id", corr="exchangeable"), draw_clusters, numpy_gee
        ),
        "the same as a weighted, stratified survey": Job(
            *logistic(survey, **design), draw_survey, numpy_survey
        ),
        "calibration by a validation table": Job(
            *calibration, draw_noisy_clusters, numpy_calibration
        ),
    }


def require_agreement(name: str, job: Job, study: mj.Study) -> None:
    for replicate in range(3):
        ours = [[study.params[m][replicate], study.se[m][replicate]] for m in study.methods]
        theirs = job.fit(jax.tree.map(np.array, study.data(replicate)))
        if (abs(ours - theirs) / theirs[:, 1:]).max() > 1e-4:
            raise SystemExit(f"The peer of {name} disagrees with mejax:\n{ours}\n{theirs}")


def peer_loop(job: Job, rng: np.random.Generator) -> list[np.ndarray]:
    return [job.fit(job.draw(rng)) for _ in range(PEER_REPS)]


def rows(rounds: int) -> Iterator[list[str]]:
    """Yield the time for one replicate of each study, draws included, beside its peer's."""
    for name, job in jobs().items():
        run = partial(mj.simulate, job.design, job.methods, ROWS, job.reps, progress=False)
        require_agreement(name, job, run())
        times = race(rounds, ours=run, theirs=partial(peer_loop, job, np.random.default_rng(0)))
        ours = times["ours"] / job.reps
        theirs = times["theirs"] / PEER_REPS
        ratio = f"{theirs / ours:.2g}×"
        yield [f"{name}, n = {ROWS}", duration(ours), "NumPy loop", duration(theirs), ratio]
