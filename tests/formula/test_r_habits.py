"""Models as an R user types them. The values are from R 4.2.2, survival 3.5-3 and survey 4.1-1."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close, same_fit

import mejax as mj
from mejax.formula.inputs import start_reading
from mejax.formula.roles import Roles


def cohort(n=120):
    rng = np.random.default_rng(1)
    x = rng.normal(size=n).round(3)
    flag = rng.random(n) < 0.4
    wait = rng.exponential(np.exp(-0.7 * x))
    lost = rng.exponential(1.5, n)
    d = pd.DataFrame({"x": x, "flag": flag, "g": np.arange(n) % 3, "id": np.arange(n) // 4})
    d["time"] = np.minimum(wait, lost).round(4) + 0.001
    d["dead"] = (wait < lost).astype(int)
    d["y"] = (2 + x + flag + x**2 / 2 + rng.normal(size=n)).round(3)
    d["w"] = np.where(x > 0, 8.5, 1.5)
    d["z"] = np.where(x > 0.8, np.nan, rng.normal(size=n).round(3))
    d["hits"] = rng.binomial(10, 1 / (1 + np.exp(-x)))
    d["visit"] = np.arange(n) % 4
    d["u"] = (x + 1.5 * rng.normal(size=n // 4)[d["id"]] + rng.normal(size=n)).round(3)
    return d


D = cohort()


@pytest.mark.parametrize("read", [str, pd.read_csv, mj.read_table])
def test_a_dot_leaves_out_the_row_names_of_write_csv(tmp_path, read):
    lines = [f'"{i + 1}",{D["y"][i]},{D["x"][i]}' for i in range(8)]
    path = tmp_path / "d.csv"
    path.write_text("\n".join(['"","y","x"', *lines, ""]))
    fit = mj.fit("y ~ .", read(path))
    close(fit.params, [3.467123, 0.9056704], 1e-5)
    assert "row names" in " ".join(str(fit).split())


@pytest.mark.parametrize(
    "left",
    [
        "Surv(ifelse(dead == 1, died_at, time), dead)",
        "Surv(np.where(is.na(died_at), time, died_at), dead)",
        "Surv(time, dead == 1 & died_at > 0)",
        "Surv(time, !(dead == 0 | died_at < 0))",
        "Surv(dead, time=time)",
    ],
)
def test_a_gap_that_cannot_change_the_value_drops_no_row(left):
    fit = mj.fit(f"{left} ~ x", D.assign(died_at=D["time"].where(D["dead"] == 1)))
    close([fit.params["x"], fit.nobs], [0.5692893, 120], 1e-5)


def test_a_gap_in_the_branch_that_is_taken_drops_the_row():
    fit = mj.fit("y ~ ifelse(flag, scale(z), 0)", D)
    assert fit.dropped == {"missing z": (D["flag"] & D["z"].isna()).sum()}
    predicted = fit.predict({"flag": [False, True], "z": [np.nan, np.nan]})
    close(predicted, [fit.params["Intercept"], np.nan], equal_nan=True)


def test_gaps_can_be_filled_with_the_mean():
    expected = mj.fit("y ~ filled", D.assign(filled=D["z"].fillna(D["z"].mean())))
    same_fit(mj.fit("y ~ ifelse(is.na(z), mean(z, na.rm=TRUE), z)", D), expected)


TRUTH_TABLE = pd.MultiIndex.from_product([[0, 1, np.nan]] * 3, names=list("abc")).to_frame(False)
LOGIC = st.recursive(
    st.sampled_from("abc"),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("&|"), inner)
        | st.builds("(~{})".format, inner)
    ),
    max_leaves=6,
)


@given(LOGIC)
def test_logic_has_a_value_wherever_pandas_finds_one(text):
    expected = eval(text, dict(TRUTH_TABLE.astype("boolean")))  # pandas has Kleene's logic
    _, scope = start_reading(f"I({text}) ~ 1", TRUTH_TABLE, Roles(), None)
    found = scope.numbers(scope.formula.response, "It", gaps=True)
    close(found, expected.to_numpy(float, na_value=np.nan), equal_nan=True)


def test_the_same_rows_are_dropped_under_jit():
    formula = "y ~ ifelse(flag == 1, z, 0) + is.na(z)"
    rows = {name: D[name].to_numpy(float) for name in ("y", "flag", "z")}
    estimator = mj.FormulaEstimator(formula, cov_type="HC0")
    estimator.fit(rows)
    close(jax.jit(estimator.fit)(rows).params, mj.fit(formula, D).params)


@pytest.mark.parametrize("cluster", [["id", "visit"], ["all", "id", "visit"]])
def test_a_survey_s_sampling_units_are_its_first_stage(cluster):
    design = {"cluster": cluster, "strata": "all", "weights": "w", "weight_type": "sampling"}
    fit = mj.fit("u ~ x", D.assign(all=1), **design)
    close(fit.bse, [0.2888563, 0.3133769], 1e-5)
    assert "first stage" in " ".join(str(fit).split())


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("Surv(time, dead) ~ x", {"weights": "w"}, "not whole numbers"),
        ("time ~ x", {"family": "poisson"}, "whole counts"),
        ("cbind(hits / 3, 10 - hits) ~ x", {"family": "binomial"}, "whole counts"),
    ],
)
def test_fractions_draw_a_warning_only_with_model_based_errors(formula, options, words):
    with pytest.warns(mj.MejaxWarning, match=words):
        mj.fit(formula, D, **options)
    assert mj.fit(formula, D, cov_type="HC0", **options).cov_type == "HC0"


def test_a_slope_for_each_stratum():
    fit = mj.fit("Surv(time, dead) ~ x * strata(g)", D)
    close(fit.params, [0.6285828, -0.03733577, -0.1826076], 1e-5)
    assert list(fit.params.index) == ["x", "x:strata(g)[T.1]", "x:strata(g)[T.2]"]


@pytest.mark.parametrize("covariate", ["x", "C(flag)"])
def test_slopes_within_strata_are_the_separate_fits(covariate):
    fit = mj.fit(f"Surv(time, dead) ~ {covariate}:strata(g)", D)
    separate = [mj.fit(f"Surv(time, dead) ~ {covariate}", rows) for _, rows in D.groupby("g")]
    close(fit.params, [one.params.iloc[0] for one in separate], 1e-6)


def test_a_noisy_slope_for_each_stratum_with_no_error_is_the_exact_one():
    fit = mj.fit("Surv(time, dead) ~ me(x, var=0) * strata(g)", D, method="rc")
    close(fit.params, [0.6285828, -0.03733577, -0.1826076], 1e-5)


def test_surv_with_a_time_alone_has_no_censoring():
    close(mj.fit("Surv(time) ~ x", D).params, [0.4841913], 1e-5)


@pytest.mark.parametrize("counts", ["hits, misses = 10 - hits", "yes=hits, 10 - hits"])
def test_cbind_may_name_its_columns(counts):
    fit = mj.fit(f"cbind({counts}) ~ x", D, family="binomial")
    close(fit.params, [0.08360911, 0.8456563], 1e-5)


@pytest.mark.parametrize(
    ("right", "slope"),
    [("as.numeric(x > 0)", 1.161962), ("as.integer(x > 0)", 1.161962), ("x + is.na(z)", 0.7909821)],
)
def test_the_dotted_functions_of_r(right, slope):
    fit = mj.fit(f"y ~ {right}", D)
    close(fit.params[right.removeprefix("x + ")], slope, 1e-5)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("Surv(time, dead) ~ x + cluster(id)", "cluster="),
        ("y ~ as.Date(x)", "Unknown function 'as.Date'"),
        ("y ~ as.numeric(factor(g))", "no clear numbers"),
        ("Surv(event=dead) ~ x", r"Write Surv\(time, event\)"),
        ("Surv(time, dead) ~ x + strata(g):strata(flag)", r"strata\(a, b\)"),
        ("y ~ relevel(factor(ifelse(x > 0.8, 2, g + 5)), ref=9) + z", "not among the levels"),
    ],
)
def test_a_habit_that_does_not_carry_over_is_named(formula, words):
    with pytest.raises(mj.InputError, match=words):
        mj.fit(formula, D)
