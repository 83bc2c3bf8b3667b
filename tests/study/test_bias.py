import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, counts_design, quadratic_design

import mejax as mj

WAITS = mj.designs.Custom(jax.random.exponential, 1.0)


def test_the_bias_of_a_rate_and_of_a_variance_are_the_textbook_ones():
    close(mj.acm(WAITS, mj.Estimator(lambda t, y: 1 / t - y, 0.8)).bias, [1], 0.01)
    reciprocal = mj.Estimator(lambda m, y: y - m, 0.8, report=lambda m: 1 / m)
    close(mj.acm(WAITS, reciprocal).bias, [1], 0.01)
    moments = lambda t, y: jnp.array([y - t[0], (y - t[0]) ** 2 - t[1]])
    normal = mj.designs.Custom(lambda key: 2 * jax.random.normal(key), np.array([0.0, 4.0]))
    close(mj.acm(normal, mj.Estimator(moments, np.ones(2))).bias, [0, -4], 0.01, 0.01)


@pytest.mark.parametrize(
    "design", [counts_design(0.3), quadratic_design(0.1)], ids=["counts", "quadratic"]
)
def test_the_predicted_bias_agrees_with_simulation(design):
    study = mj.simulate(design, ["naive", "cs", "qs"], n=800, reps=30_000)
    rows = study.summary(predicted_bias=True)
    assert (abs(rows["bias"] - rows["predicted_bias"]) < 4 * rows["bias_mcse"]).all()
    assert (abs(rows["bias"]) > 5 * rows["bias_mcse"])[rows["method"] == "cs"].any()
