"""The conditional score when the error variance depends on the outcome."""

import jax
import numpy as np
import pytest
from scipy.special import expit
from support import close

from mejax.measurement.replicates import Replicates, Scatter
from mejax.methods import METHODS
from mejax.methods.model import Columns, Model, Record
from mejax.rows import Rows
from mejax.scores import logistic
from mejax.scores.families import as_family
from mejax.scores.glm import Glm
from mejax.scores.row import NoisyColumns, Row, RowError

CONDITIONAL = METHODS["conditional"]
MODEL = Model(
    outcome=Glm(family=as_family("binomial")),
    exact=1,
    columns=Columns(degrees=(1,)),
    measurements=(Replicates(),),
)


def cases_read_twice(rng, shape):
    """The slope is 1, and each reading has an error variance of 1."""
    x = rng.normal(size=shape)
    y = 1.0 * (rng.random(shape) < expit(x - 1))
    first, second = x + rng.normal(size=(2, *shape))
    scatter = Scatter((y * (first - second) ** 2 / 2)[..., None], (1 + y)[..., None])
    w = np.where(y, (first + second) / 2, first)
    return Record(y=y, z=np.ones((*shape, 1)), w=w[..., None], details=(scatter,))


def adapted(table, error_covs):
    return CONDITIONAL.adapt(MODEL, table, Rows(size=len(table.y)), error_covs)


def test_the_levelled_score_is_the_mean_of_the_score_over_added_noise():
    error = np.array([[0.3, 0.1], [0.1, 0.2]])
    level = np.array([[0.9, 0.2], [0.2, 0.7]])
    beta = np.array([0.2, 1.1, -0.7])
    columns = NoisyColumns(lambda x: x, ((1, 0), (0, 1)))
    row = Row(0.3, np.ones(1), 0.1, np.array([0.4, -0.2]), RowError(np.zeros(2), error), columns)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    noise = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    readings = row.w + noise @ np.linalg.cholesky(level - error).T
    noisier = row._replace(error=RowError(np.zeros(2), level))
    scores = jax.jit(jax.vmap(lambda w: logistic.conditional_score(beta, noisier._replace(w=w))))
    expected = np.outer(weights, weights).ravel() @ scores(readings) / (2 * np.pi)
    close(jax.jit(lambda: logistic.levelled_score(beta, row, level))(), expected)


def test_levelling_removes_the_bias_and_the_sandwich_matches_the_spread(rng):
    replicates = 400
    tables = cases_read_twice(rng, (replicates, 4000))
    first = jax.tree.map(lambda x: x[0], tables)
    model, doubts = adapted(first, 1 / first.details[0].count[..., None])
    assert [doubt.warns for doubt in doubts] == [False]
    close(model.levelled_variance, [[1.0]])

    estimator = CONDITIONAL.build(model)
    fits = [estimator.fit(jax.tree.map(lambda x: x[i], tables)) for i in range(replicates)]
    slopes = np.array([fit.params[1] for fit in fits])
    se = np.array([fit.se[1] for fit in fits])
    assert abs(np.median(slopes) - 1) < 3 * 1.25 * slopes.std() / replicates**0.5
    assert se.mean() / slopes.std() == pytest.approx(1, abs=3 / (2 * replicates) ** 0.5)


@pytest.mark.parametrize("kind", ["constant", "random", "by z"])
def test_a_variance_that_is_unrelated_to_the_outcome_given_z_is_left_alone(rng, kind):
    z = rng.integers(0, 2, 5000)
    table = Record(y=1.0 * (rng.random(5000) < 0.2 + 0.5 * z), z=np.c_[np.ones(5000), z])
    variances = {"constant": np.ones(5000), "random": z + rng.random(5000), "by z": 0.3 + z}[kind]
    model, doubts = adapted(table, variances[:, None, None])
    assert model.levelled_variance is None
    assert not doubts


def test_only_the_related_term_is_levelled_unless_the_errors_are_correlated(rng):
    y = 1.0 * (rng.random(500) < 0.4)
    table = Record(y=y, z=np.ones((500, 1)))
    covs = np.zeros((500, 2, 2))
    covs[:, 0, 0] = 1 - y / 2
    covs[:, 1, 1] = rng.uniform(0.5, 1, 500)
    close(adapted(table, covs)[0].levelled_variance, [[1, 0], [0, 0]])
    covs[:, 0, 1] = covs[:, 1, 0] = 0.4 * y
    room = np.linalg.eigvalsh(adapted(table, covs)[0].levelled_variance - covs)
    assert room.min() == pytest.approx(0, abs=1e-12)
