"""Calibration of the design's columns from the checked rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import close, same_fit

import mejax as mj


def skewed_groups(n, seed=0):
    """X is skewed, and the error is three times as large in one group."""
    rng = np.random.default_rng(seed)
    g = rng.integers(0, 2, n)
    x = (rng.gamma(3, size=n) - 3) / 3**0.5
    v = rng.normal(size=n)
    chance = np.where(g, 0.5, 0.2)
    is_checked = rng.random(n) < chance
    wait = rng.exponential(np.exp(-0.5 * x))
    return pd.DataFrame(
        {
            "g": g,
            "w": x + np.where(g, 1.2, 0.4) * rng.normal(size=n),
            "t": np.where(is_checked, x, np.nan),
            "u": v + 0.5 * rng.normal(size=n),
            "s": np.where(rng.random(n) < 0.4, v, np.nan),
            "chance": chance,
            "y": x + 0.5 * rng.normal(size=n),
            "bent": x - np.maximum(x, 0) + 0.5 * rng.normal(size=n),
            "count": rng.poisson(np.exp(0.3 * x)),
            "time": np.minimum(wait, 2.0),
            "died": 1 * (wait < 2),
            "id": np.arange(n) // 3,
        }
    )


ROWS = skewed_groups(900)
INTERACTION = "me(w, truth=t) * g"


def fitted_columns(rows):
    """The design 1, x, g, x g, with x and x g fitted by weighted least squares."""
    recorded = np.column_stack([np.ones(len(rows)), rows.w, rows.g, rows.w * rows.g])
    true = np.column_stack([np.ones(len(rows)), rows.t, rows.g, rows.t * rows.g])
    checked = rows.t.notna().to_numpy()
    root = rows.chance.to_numpy()[checked, None] ** -0.5
    slopes = np.linalg.lstsq(root * recorded[checked], root * true[checked])[0]
    return recorded, true, recorded @ slopes


def test_the_linear_fit_and_its_sandwich_are_those_of_two_regressions():
    recorded, true, fitted = fitted_columns(ROWS)
    beta = sm.OLS(ROWS.y.to_numpy(), fitted).fit().params
    # With as many predictors as columns, β = Γ⁻¹ γ for the naive γ, and the delta method applies.
    weights = ROWS.t.notna().to_numpy() / ROWS.chance.to_numpy()
    slopes = np.linalg.lstsq(recorded, fitted)[0]
    naive_residuals = ROWS.y.to_numpy() - fitted @ beta
    first_residuals = weights * np.nan_to_num((true - fitted) @ beta)
    of_naive = np.linalg.solve(recorded.T @ recorded, recorded.T * naive_residuals)
    of_slopes = np.linalg.solve(recorded.T * weights @ recorded, recorded.T * first_residuals)
    influence = np.linalg.solve(slopes, of_naive - of_slopes)

    fit = mj.fit(f"y ~ {INTERACTION}", ROWS, sampled="chance", cov_type="HC0")
    names = ["Intercept", "w", "g", "w:g"]
    assert fit.method == "projection"
    close(fit.params[names], beta)
    close(fit.bse[names], np.linalg.norm(influence, axis=1), 1e-6)
    assert "approximate" not in str(fit.summary())


def test_a_poisson_fit_is_the_ordinary_one_on_the_fitted_columns_and_is_called_approximate():
    fitted = fitted_columns(ROWS)[2]
    expected = sm.GLM(ROWS["count"].to_numpy(), fitted, sm.families.Poisson()).fit(tol=1e-12)
    fit = mj.fit(f"count ~ {INTERACTION}", ROWS, family="poisson", sampled="chance")
    close(fit.params[["Intercept", "w", "g", "w:g"]], expected.params, 1e-6)
    assert "approximate" in str(fit.summary())


def test_a_cox_fit_is_the_ordinary_one_on_the_fitted_columns():
    fitted = fitted_columns(ROWS)[2]
    expected = sm.PHReg(ROWS.time, fitted[:, 1:], ROWS.died.to_numpy(), ties="efron").fit()
    fit = mj.fit(f"Surv(time, died) ~ {INTERACTION}", ROWS, sampled="chance")
    close(fit.params[["w", "g", "w:g"]], expected.params, 1e-6)
    at_risk = ROWS.time.to_numpy() >= ROWS.time.to_numpy()[:, None]
    steps = ROWS.died / (at_risk @ np.exp(fitted[:, 1:] @ expected.params))
    survival = fit.survival({"w": [0.0], "g": [0]}, [1.0])
    close(np.ravel(survival), np.exp(-steps[ROWS.time <= 1].sum()), 1e-6)


def test_plain_columns_give_regression_calibration_though_checked_in_different_rows():
    formula = "y ~ me(w, truth=t) + me(u, truth=s) + g"
    calibrated = mj.fit(formula, ROWS, sampled="chance")
    assert calibrated.method == "rc"
    same_fit(mj.fit(formula, ROWS, sampled="chance", method="projection"), calibrated)


def test_a_gee_with_one_reading_for_each_cluster_keeps_its_correlation():
    rows = ROWS.iloc[ROWS.id * 3].assign(y=lambda first: first.y + 0.3 * ROWS.u.to_numpy())
    rows = rows.reset_index(drop=True)
    fitted = fitted_columns(rows)[2]
    structure = sm.cov_struct.Exchangeable()
    expected = sm.GEE(rows.y.to_numpy(), fitted, rows.id, cov_struct=structure).fit()
    fit = mj.fit(f"y ~ {INTERACTION}", rows, sampled="chance", cluster="id", corr="exchangeable")
    close(fit.params[["Intercept", "w", "g", "w:g"]], expected.params, 1e-6)
    close(fit.working_correlation, structure.dep_params, 1e-4)


def test_it_finds_no_interaction_where_one_calibration_line_invents_one():
    rows = skewed_groups(20_000)
    assert abs(mj.fit(f"y ~ {INTERACTION}", rows, sampled="chance").tvalues["w:g"]) < 3
    calibrated = mj.fit(f"y ~ {INTERACTION}", rows, sampled="chance", method="rc")
    assert abs(calibrated.tvalues["w:g"]) > 10
    assert "one calibration line" in " ".join(str(calibrated.summary()).split())


def test_a_hinge_in_a_skewed_covariate_is_recovered():
    formula = "bent ~ me(w, truth=t, name='x') + maximum(x, 0)"
    fit = mj.fit(formula, skewed_groups(60_000), sampled="chance")
    assert fit.bse["maximum(x, 0)"] < 0.06
    assert abs(fit.params["maximum(x, 0)"] + 1) < 3 * fit.bse["maximum(x, 0)"]


def split_off(rows):
    """The unchecked rows as the main table, and the checked ones as another."""
    is_checked = rows.t.notna()
    return rows[~is_checked].drop(columns="t"), rows[is_checked].drop(columns="y")


def test_a_validation_table_gives_two_sample_least_squares_and_its_covariance():
    main, checked = split_off(ROWS)
    fit = mj.fit(f"y ~ {INTERACTION}", main, validation=checked)
    assert fit.method == "projection"

    def design(rows, x):
        return np.column_stack([np.ones(len(rows)), x, rows.g, x * rows.g])

    recorded, truth = design(checked, checked.w), design(checked, checked.t)
    slopes = np.linalg.lstsq(recorded, truth)[0]
    second = sm.OLS(main.y.to_numpy(), design(main, main.w) @ slopes).fit(cov_type="HC0")
    close(fit.params, second.params)
    # With as many predictors as columns, the slopes times β is the naive fit, which is independent
    # of the other table.
    first = sm.OLS(truth @ second.params, recorded).fit(cov_type="HC0")
    inverse = np.linalg.inv(slopes)
    close(fit.cov_params(), second.cov_params() + inverse @ first.cov_params() @ inverse.T)
    close(fit.bootstrap(1000).bse, fit.bse, rtol=0.15)


def test_a_validation_table_invents_no_interaction():
    main, checked = split_off(skewed_groups(40_000, seed=1))
    fit = mj.fit(f"y ~ {INTERACTION}", main, validation=checked)
    assert abs(fit.tvalues["w:g"]) < 3.3
    with pytest.warns(mj.MejaxWarning, match="one calibration line"):
        by_one_line = mj.fit(f"y ~ {INTERACTION}", main, validation=checked, method="rc")
    assert abs(by_one_line.tvalues["w:g"]) > 6


@pytest.mark.parametrize("method", [None, "rc", "augmented", "naive"])
@pytest.mark.parametrize("label", ["truth=g", "sensitivity=0.9, specificity=0.9"])
def test_a_validation_table_beside_a_wrong_label_is_refused_by_name(label, method):
    main, checked = split_off(ROWS)
    formula = f"y ~ me(w, truth=t) + mc(g, {label})"
    with pytest.raises(mj.InputError, match=r"validation= cannot serve a me\(\) term .* beside mc"):
        mj.fit(formula, main, validation=checked, method=method)
