"""Two-step GMM against the same estimator written in NumPy and SciPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import close

import mejax as mj

SIZE = 240
CLUSTER = np.random.default_rng(1).integers(0, 40, SIZE)
WEIGHTS = np.random.default_rng(2).integers(0, 4, SIZE).astype(float)
START = np.zeros(2)


def simulated():
    """Return counts with an endogenous covariate, three instruments and an effect of cluster."""
    rng = np.random.default_rng(0)
    instruments = rng.normal(size=(SIZE, 3))
    confounder = rng.normal(size=SIZE)
    x = instruments @ [0.5, 0.3, 0.2] + 0.5 * confounder
    y = rng.poisson(np.exp(0.3 + 0.6 * x)) + 0.5 * confounder + rng.normal(0, 0.7, 40)[CLUSTER]
    ones = np.ones(SIZE)
    return {"y": y, "x": np.column_stack([ones, x]), "z": np.column_stack([ones, instruments])}


DATA = simulated()


def psi(beta, row):
    return (row["y"] - jnp.exp(row["x"] @ beta)) * row["z"]


class Reference(NamedTuple):
    params: np.ndarray
    cov: np.ndarray
    j_stat: float


def reference(data, *, weights=None, cluster=None, weight_type="sampling", cov_type="HC0"):
    """Return Hansen's (1982) two-step estimate, whose first step weights the equations equally."""
    weights = np.ones(SIZE) if weights is None else weights
    units = np.arange(SIZE) if cluster is None else cluster
    if weight_type == "frequency":
        rows = np.repeat(np.arange(SIZE), weights.astype(int))
        data = {name: values[rows] for name, values in data.items()}
        weights = np.ones(len(rows))
        units = np.arange(len(rows)) if cluster is None else cluster[rows]
    membership = weights * (units == np.unique(units)[:, None])  # units by rows

    def scores(beta):
        return membership @ ((data["y"] - np.exp(data["x"] @ beta))[:, None] * data["z"])

    def jacobians(beta):
        mean = np.exp(data["x"] @ beta)
        return -np.einsum("ui,iq,ip->uqp", membership * mean, data["z"], data["x"], optimize=True)

    def precision(beta):
        return np.linalg.inv(scores(beta).T @ scores(beta))

    def minimum(weight):
        def gradient(beta):
            return jacobians(beta).sum(axis=0).T @ weight @ scores(beta).sum(axis=0)

        return optimize.root(gradient, [0.3, 0.6], tol=1e-13).x

    weight = precision(minimum(np.eye(4)))
    beta = minimum(weight)
    total = scores(beta).sum(axis=0)
    jacobian = jacobians(beta).sum(axis=0)
    combination = jacobian.T @ precision(beta)
    cov = np.linalg.inv(combination @ jacobian)
    if cov_type == "HC3":  # one Gauss-Newton step without each unit
        without = combination @ (jacobian - jacobians(beta))
        moves = np.linalg.solve(without, (scores(beta) @ combination.T)[..., None])[..., 0]
        cov = moves.T @ moves
    return Reference(beta, cov, total @ weight @ total)


def require_reference(found, expected):
    assert found.converged
    close(found.params, expected.params, 1e-6)
    close(found.cov, expected.cov, 1e-6)
    close(found.j_stat, expected.j_stat, 1e-6)
    close(found.j_pvalue, stats.chi2.sf(expected.j_stat, 2), 1e-5)


FREQUENCY = {"weights": WEIGHTS, "weight_type": "frequency"}
OPTIONS = {
    "plain": {},
    "clusters": {"cluster": CLUSTER},
    "sampling": {"weights": WEIGHTS},
    "frequency": FREQUENCY,
    "frequency in clusters": FREQUENCY | {"cluster": CLUSTER},
    "HC3": {"cov_type": "HC3"},
    "HC3 with frequency": FREQUENCY | {"cov_type": "HC3"},
    "HC3 with sampling and clusters": {"weights": WEIGHTS, "cluster": CLUSTER, "cov_type": "HC3"},
}
# XLA compiles each of these anew, so it takes the fewest that hold every option.
ON_XLA = ["frequency in clusters", "HC3 with frequency", "HC3 with sampling and clusters"]


@pytest.mark.parametrize(
    ("backend", "name"), [("auto", name) for name in OPTIONS] + [("xla", name) for name in ON_XLA]
)
def test_gmm_equals_the_reference(backend, name):
    found = mj.estimate(psi, START, DATA, backend=backend, **OPTIONS[name])
    require_reference(found, reference(DATA, **OPTIONS[name]))


def test_gmm_under_jit_equals_the_reference():
    options = OPTIONS["HC3 with sampling and clusters"]

    @jax.jit
    def fit(data, weights):
        return mj.estimate(psi, START, data, **options | {"weights": weights})

    require_reference(fit(DATA, WEIGHTS), reference(DATA, **options))


def test_the_gradient_of_gmm_passes_through_its_weight_matrix():
    directions = np.random.default_rng(3).normal(size=(2, SIZE))

    def slope(fit, steps):
        data = DATA | {"y": DATA["y"] + steps[0] * directions[0]}
        weights = 1 + WEIGHTS + steps[1] * directions[1]
        return fit(data, weights=weights, cluster=CLUSTER).params[1]

    def by_mejax(data, **options):
        return mj.estimate(psi, START, data, **options)

    found = jax.jit(jax.grad(lambda steps: slope(by_mejax, steps)))(np.zeros(2))
    steps = 1e-4 * np.eye(2)
    expected = [(slope(reference, step) - slope(reference, -step)) / 2e-4 for step in steps]
    close(found, expected, 1e-5)


@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.parametrize("start", [[-12.0, 0.0], [-10.0, 5.0], [8.0, 8.0]], ids=str)
def test_gmm_recovers_from_a_poor_start(backend, start):
    """From the first two the mean is nearly flat, and Gauss-Newton alone stalls."""
    options = OPTIONS["frequency in clusters"]
    found = mj.estimate(psi, np.array(start), DATA, backend=backend, **options)
    require_reference(found, reference(DATA, **options))


@pytest.mark.parametrize("backend", ["auto", "xla"])
@pytest.mark.parametrize("start", [[-800.0, 0.0], [800.0, 0.0]], ids=["underflow", "overflow"])
def test_gmm_from_a_hopeless_start_does_not_converge(backend, start):
    options = OPTIONS["frequency in clusters"]
    found = mj.estimate(psi, np.array(start), DATA, backend=backend, **options)
    assert not found.converged
    assert np.isnan(found.params).all()


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_gmm_with_fewer_clusters_than_equations_does_not_converge(backend):
    found = mj.estimate(psi, START, DATA, backend=backend, cluster=CLUSTER % 3, **FREQUENCY)
    assert not found.converged
    assert np.isnan(found.params).all()
