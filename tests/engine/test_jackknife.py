import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from support import close, quadratic_design, table

import mejax as mj

FRAME = table(60)
X = np.column_stack([np.ones(60), FRAME["x"]])
DATA = {"x": X, "y": FRAME["y"].to_numpy()}


def least_squares(beta, row):
    return (row["y"] - row["x"] @ beta) * row["x"]


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_least_squares_has_the_usual_hc3_and_by_clusters_the_refits(backend):
    options = {"cov_type": "HC3", "backend": backend}
    fit = mj.estimate(least_squares, np.zeros(2), DATA, **options)
    close(fit.se, sm.OLS(DATA["y"], X).fit(cov_type="HC3").bse)
    moves = [
        np.polyfit(*FRAME.query("id != @i")[["x", "y"]].T.values, 1)[::-1] - fit.params
        for i in range(15)
    ]
    clustered = mj.estimate(least_squares, np.zeros(2), DATA, cluster=FRAME["id"], **options)
    close(clustered.se, np.linalg.norm(moves, axis=0))


def test_any_function_has_the_one_step_moves():
    def psi(t, r):
        return jnp.array(
            [r["y"] - jnp.exp(t[0]), (r["y"] - jnp.exp(t[0])) ** 2 - t[1] * r["x"][1] ** 2]
        )

    fit = mj.estimate(psi, np.ones(2), DATA | {"y": DATA["y"] + 3}, cov_type="HC3")
    rows = DATA | {"y": DATA["y"] + 3}
    values, parts = (jax.vmap(f, (None, 0))(fit.params, rows) for f in (psi, jax.jacfwd(psi)))
    moves = np.linalg.solve(parts.sum(0) - parts, values[..., None])[..., 0]
    close(fit.cov, moves.T @ moves, 1e-6)


def test_a_row_that_alone_decides_a_parameter_fails_its_fit_only():
    lone = DATA | {"x": np.column_stack([np.ones(60), np.arange(60) == 7])}
    both = jax.tree.map(lambda *x: np.stack(x), DATA, lone)
    fits = mj.estimate_batch(least_squares, np.zeros(2), both, cov_type="HC3")
    assert fits.status.tolist() == [0, mj.Status.LONE_ROW] and "row 7 of data set 1" in fits.message
    with pytest.raises(mj.InputError, match="row 7 alone"):
        mj.fit("y ~ me(w, var=0.1) + v", FRAME.assign(v=lone["x"][:, 1]), cov_type="HC3")


def test_it_restores_the_coverage_of_a_quadratic_and_a_saved_study_records_it(tmp_path):
    def coverage(cov_type, **options):
        study = mj.simulate(quadratic_design(), ["cs"], 250, 4000, cov_type=cov_type, **options)
        return study.summary(asymptotic=False)["coverage"].min()

    assert coverage("HC0") < 0.92 and coverage("HC3", out=tmp_path) > 0.93
    with pytest.raises(mj.InputError, match="different study"):
        coverage("HC0", out=tmp_path)


def test_a_corrected_fit_says_when_its_sandwich_is_too_small():
    formula = "y ~ me(w, var=0.1, degree=2)"
    assert "too small to trust" in " ".join(str(mj.fit(formula, FRAME[:40])).split())
    assert "jackknife" not in str(mj.fit(formula, table(3000)))
