"""A loop of small fits keeps its arrays, and nothing of one fit may reach another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close

import mejax as mj
from mejax.compiler.memory import aligned
from mejax.engine.backends import host_steps, lane_algebra


def shifted_mean(theta, row, shift):
    value = row["matrix"][1, 0] + row["count"] * row["flag"] + shift[1]
    return jnp.array([value - theta[0], value - jnp.exp(theta[1])])


def data_set(rng, rows):
    return {
        "matrix": rng.uniform(1, 2, (rows, 2, 3)).astype("float32"),
        "count": rng.integers(0, 9, rows),
        "flag": rng.random(rows) < 0.5,
    }


def weighted_mean(data, shift, weights):
    values = data["matrix"][:, 1, 0] + data["count"] * data["flag"] + shift[1]
    mean = np.average(values, weights=weights)
    return mean, np.linalg.norm(weights * (values - mean)) / weights.sum()


def test_each_fit_of_a_loop_has_its_own_answer(rng):
    host_steps.expect(2, 10**6, approaches=False)
    fits = []
    for rows in (20, 20, 31, 20, 20):
        inputs = data_set(rng, rows), rng.random(2), rng.integers(0, 3, rows) * 1.0
        data, shift, weights = inputs
        fits.append(
            (inputs, mj.estimate(shifted_mean, np.ones(2), data, args=(shift,), weights=weights))
        )
        broken = mj.estimate(
            shifted_mean, np.ones(2), data, args=(shift * np.nan,), weights=weights
        )
        assert broken.status == mj.Status.NON_FINITE
    for inputs, estimate in fits:
        close([estimate.params[0], estimate.se[0]], weighted_mean(*inputs), 1e-6)
        assert estimate.nobs == np.count_nonzero(inputs[2])


def test_a_failure_inside_a_mapped_loop_touches_no_other_fit(rng):
    data = data_set(rng, 25)
    shifts = np.array([[0, 1.0], [0, np.nan], [0, 3.0]])

    def fit(shift):
        return mj.estimate(shifted_mean, np.ones(2), data, args=(shift,))

    estimates = jax.jit(lambda shifts: jax.lax.map(fit, shifts))(shifts)
    assert estimates.status.tolist() == [0, mj.Status.NON_FINITE, 0]
    for i in (0, 2):
        expected = weighted_mean(data, shifts[i], np.ones(25))
        close([estimates.params[i, 0], estimates.se[i, 0]], expected, 1e-6)


def test_memory_is_not_lent_again_while_a_view_of_it_lives():
    view = aligned(2, 2**17)[1].T[5:]
    view[:] = 1.0
    for _ in range(6):
        aligned(2, 2**17)[:] = 2.0
    assert (view == 1.0).all()


@pytest.mark.parametrize("size", [1, 4, 7])
def test_the_algebra_of_a_compiled_step_is_numpys(rng, size):
    matrix, inner = rng.normal(size=(2, size, size))
    matrix[0, : size - 1] = 0.0
    close(jax.jit(lane_algebra.inverse)(matrix), np.linalg.inv(matrix), 1e-9)
    close(jax.jit(lane_algebra.sandwich_product)(matrix, inner), matrix @ inner @ matrix.T, 1e-10)
