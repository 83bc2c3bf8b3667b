import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import i0e
from support import close

import mejax as mj

RNG = np.random.default_rng(0)
X = np.concatenate([np.ones((300, 37, 1)), RNG.normal(size=(300, 37, 2))], axis=2)
Y = RNG.normal(size=(300, 37))
both_backends = pytest.mark.parametrize("backend", ["native", "xla"])


def least_squares(beta, row):
    return (row["y"] - row["x"] @ beta) * row["x"]


def expected(x, y, weights=None, cluster=None):
    w = np.ones(len(y)) if weights is None else weights
    lever = np.linalg.inv(x.T * w @ x) @ x.T * w
    moves = lever * (y - x @ lever @ y)
    moves = moves if cluster is None else np.array([np.bincount(cluster, row) for row in moves])
    return lever @ y, np.linalg.norm(moves, axis=1)


@both_backends
def test_one_failure_touches_no_other_fit(backend):
    x = X.copy()
    x[3, 0, 1], x[7, :, 2] = np.nan, x[7, :, 1]
    est = mj.estimate_batch(least_squares, np.zeros(3), {"x": x, "y": Y}, backend=backend)
    assert np.flatnonzero(est.status).tolist() == [3, 7] and est.backend == backend
    assert (est.status[3], est.status[7]) == (mj.Status.NON_FINITE, mj.Status.SINGULAR)
    for i in (0, 4, 8, 299):
        close([est.params[i], est.se[i]], expected(X[i], Y[i]), 1e-10)


def test_the_compiled_step_pivots():
    """The Jacobian's diagonal is zero, and there are enough fits for the step to be compiled."""
    est = mj.estimate_batch(lambda b, r: jnp.roll(r - b, 1), np.zeros(3), X)
    close(est.params, X.mean(axis=1), 1e-12)


@both_backends
def test_data_sets_of_unequal_length(backend):
    sizes = [37, 9, 20, 36]
    data = [{"x": X[i, :n], "y": Y[i, :n]} for i, n in enumerate(sizes)]
    weights, clusters = [1.0 + np.arange(n) % 3 for n in sizes], [np.arange(n) % 5 for n in sizes]
    est = mj.estimate_batch(
        least_squares, np.zeros(3), data, weights=weights, cluster=clusters, backend=backend
    )
    assert est.nobs.tolist() == sizes
    for i, one in enumerate(data):
        close(
            [est.params[i], est.se[i]], expected(one["x"], one["y"], weights[i], clusters[i]), 1e-9
        )


@both_backends
def test_shared_columns(backend):
    est = mj.estimate_batch(
        least_squares, np.zeros(3), {"y": Y}, shared={"x": X[0]}, backend=backend
    )
    close(est.params, np.linalg.lstsq(X[0], Y.T)[0].T, 1e-9)
    close(est.transform(lambda b: 2 * b[1]).se, 2 * est.se[:, 1])


def test_a_batch_can_be_differentiated():
    gradient = jax.grad(
        lambda y: mj.estimate_batch(least_squares, np.zeros(3), {"x": X[:2], "y": y}).params[1, 2]
    )(Y[:2])
    close(gradient, [np.zeros(37), np.linalg.pinv(X[1])[2]], atol=1e-12)


def test_a_function_with_no_translation_falls_back():
    est = mj.estimate_batch(lambda b, r: jax.scipy.special.i0e(r) - b, np.zeros(3), X)
    assert est.backend == "xla"
    close(est.params, i0e(X).mean(axis=1))


def test_mismatched_batches_are_refused():
    with pytest.raises(mj.InputError, match="unequal lengths"):
        mj.estimate_batch(least_squares, np.zeros(3), {"x": X, "y": Y[:5]})
    with pytest.raises(mj.InputError, match="shared has 5 rows"):
        mj.estimate_batch(least_squares, np.zeros(3), {"y": Y}, shared={"x": X[0, :5]})
