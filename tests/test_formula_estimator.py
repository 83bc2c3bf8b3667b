import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from support import close

import mejax as mj


def draw(key):
    keys = jax.random.split(key, 4)
    x, z, u, v = jax.random.normal(keys[0], (4,))
    g, chance = jax.random.bernoulli(keys[1]), jax.random.uniform(keys[2], (3,))
    eta = -0.5 + x + 0.3 * z
    label = chance[0] < jnp.where(g, 0.85, 0.1)
    return {
        "y": jax.random.bernoulli(keys[3], jax.scipy.special.ndtr(eta)) * 1.0,
        "time": -jnp.log(chance[2]) * jnp.exp(-x / 2),
        "a": x + 0.6 * u,
        "b": jnp.where(z < 1, x + 0.6 * v, np.nan),
        "z": z,
        "label": label * 1.0,
        "checked": jnp.where(chance[1] < 0.4, g * 1.0, np.nan),
        "id": jnp.floor(50 * chance[1]),
    }


PROBIT = {"family": "binomial", "link": "probit"}
DESIGN = mj.designs.Custom(draw, truth=jnp.array([-0.5, 1.0, 0.3]))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ me(a, b) + z", PROBIT | {"method": "qs"}),
        ("y ~ me(a, b) + z", {"cov_type": "HC3"}),
        ("time ~ a + C(label)", {"family": "gamma", "link": "log"}),
        ("y ~ mc(label, truth=checked) + z", {"family": "binomial"}),
        ("Surv(time, y) ~ me(a, var=0.2) * z", {}),
    ],
)
def test_a_replicate_is_what_fit_gives(formula, options):
    study = mj.simulate(DESIGN, {"m": mj.FormulaEstimator(formula, **options)}, n=600, reps=3)
    expected = mj.fit(formula, study.data(2), **options)
    close([study.params["m"][2], study.se["m"][2]], [expected.params, expected.bse], 1e-5)
    assert study.backend == "native"


def test_a_clustered_replicate_is_what_statsmodels_gives():
    method = mj.FormulaEstimator("y ~ a + z", family="binomial", cluster="id")
    study = mj.simulate(DESIGN, {"m": method}, n=600, reps=3)
    data = {name: np.asarray(values) for name, values in study.data(2).items()}
    columns = np.column_stack([np.ones(600), data["a"], data["z"]])
    expected = sm.GLM(data["y"], columns, sm.families.Binomial()).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"].astype(int), "use_correction": False}
    )
    close(study.params["m"][2], expected.params, 1e-6)
    close(study.se["m"][2], expected.bse, 1e-6)


def test_a_clustered_correction_is_the_sandwich_of_its_stacked_equations():
    method = mj.FormulaEstimator("y ~ me(a, b) + z", cluster="id")
    study = mj.simulate(DESIGN, {"m": method}, n=600, reps=3)
    data = {name: np.asarray(values) for name, values in study.data(2).items()}
    readings = np.column_stack([data["a"], data["b"]])
    count = np.isfinite(readings).sum(axis=1)
    mean = np.nanmean(readings, axis=1)
    scatter = np.nansum((readings - mean[:, None]) ** 2, axis=1)
    variance = scatter.sum() / (count - 1).sum()
    columns = np.column_stack([np.ones(600), mean, data["z"]])
    noisy = np.array([0.0, 1.0, 0.0])
    moments = columns.T @ columns - np.diag(noisy) * (variance / count).sum()
    beta = np.linalg.solve(moments, columns.T @ data["y"])

    # Each row moves the coefficients through its score, and through the error variance.
    scores = (data["y"] - columns @ beta)[:, None] * columns
    scores += np.outer(variance / count, noisy * beta)
    move_of_variance = (scatter - (count - 1) * variance) / (count - 1).sum()
    scores += np.outer(move_of_variance, noisy * beta * (1 / count).sum())
    totals = (data["id"] == np.unique(data["id"])[:, None]) @ scores
    moves = totals @ np.linalg.inv(moments)
    close(study.params["m"][2], beta, 1e-6)
    close(study.se["m"][2], np.sqrt((moves**2).sum(axis=0)), 1e-6)


def test_the_acm_shows_that_calibration_is_biased_and_the_quasi_score_is_not():
    rc, qs = (
        mj.acm(DESIGN, mj.FormulaEstimator("y ~ me(a, var=0.36) + z", method=method, **PROBIT))
        for method in ("rc", "qs")
    )
    close(qs.limit, DESIGN.truth, 0, 0.01)
    close(rc.limit, DESIGN.truth / np.sqrt(1 + 0.36 / 1.36), 0, 0.01)


def test_it_is_batched_and_differentiated():
    formula, data = "y ~ me(a, b) * z", DESIGN.sample(0, 400)
    method = mj.FormulaEstimator(formula, family="binomial")
    slope = lambda scale: method.fit(data | {"z": scale * data["z"]}).params[2]
    expected = mj.fit(formula, data, family="binomial").params["z"]
    close(jax.jit(jax.vmap(slope))(np.array([1.0, 2.0])), [expected, expected / 2], 1e-6)
    close(jax.grad(slope)(1.0), -expected, 1e-6)
    close(method.fit(data).params[2], expected)


def test_what_it_cannot_do_is_explained():
    with pytest.raises(mj.InputError, match="Did you mean 'family'"):
        mj.FormulaEstimator("y ~ z", famliy="poisson")
    with pytest.raises(mj.InputError, match="one plain data set first"):
        jax.jit(mj.FormulaEstimator("y ~ bs(z, df=4)").fit)(DESIGN.sample(0, 50))
    with pytest.raises(mj.InputError, match="reports 2 values"):
        mj.simulate(DESIGN, {"m": mj.FormulaEstimator("y ~ z")}, n=50, reps=2)
