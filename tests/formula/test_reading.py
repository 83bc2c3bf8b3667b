"""How a formula reads its table, and the functions that R users expect."""

import numpy as np
import pandas as pd
import pytest
from support import close, same_fit, table

import mejax as mj

FRAME = table()


def test_predict_reads_a_column_as_the_fit_did(rng):
    d = pd.DataFrame({"sex": rng.integers(1, 3, 200)})
    d["y"] = 10 * d.sex + rng.normal(size=200)
    predicted = mj.fit("y ~ sex", d.astype({"sex": "category"})).predict({"sex": [1, 2]})
    assert predicted.to_numpy() == pytest.approx(d.groupby("sex").y.mean().to_numpy())


def test_a_dot_keeps_columns_that_other_terms_mention(rng):
    d = pd.DataFrame(rng.normal(size=(50, 3)), columns=["x", "z", "y"])
    assert list(mj.fit("y ~ . + x:z", d).params.index) == ["Intercept", "x", "z", "x:z"]


def test_and_binds_less_tightly_than_a_comparison(rng):
    d = pd.DataFrame({"c": rng.normal(size=400), "smoker": rng.random(400) < 0.5})
    d["y"] = 2 * ((d.c > 0) & d.smoker) + rng.normal(size=400)
    right = mj.fit("y ~ I((c > 0) & smoker)", d).params.iloc[1]
    assert mj.fit("y ~ I(c > 0 & smoker)", d).params.iloc[1] == pytest.approx(right)


def test_a_factor_is_tested_whole_whatever_its_labels(rng):
    band = pd.cut(rng.uniform(1, 9, 300), [0, 2, 4, 6, 10], labels=["<=2", "(2,4]", "(4,6]", ">6"])
    assert (
        mj.fit("y ~ band", pd.DataFrame({"y": rng.normal(size=300), "band": band})).wald_test(
            "band"
        )["df"]
        == 3
    )


def test_a_series_is_matched_by_its_index(rng):
    d = pd.DataFrame({"x": rng.normal(size=200)})
    d["y"] = d.x + rng.normal(size=200)
    right, other = np.polyfit(d.x, d.y, 1)[0], d.sort_values("y")
    assert mj.fit("y ~ v", other, context={"v": d.x}).params["v"] == pytest.approx(right)
    assert mj.fit("y ~ x", {"y": other.y, "x": d.x}).params["x"] == pytest.approx(right)


def test_a_factor_with_nearly_a_level_for_each_row_draws_a_warning():
    with pytest.warns(mj.MejaxWarning, match="nearly one for each row"):
        mj.fit("y ~ name", FRAME[:40].assign(name=[f"p{i % 35}" for i in range(40)]))


def test_ns_spans_the_natural_splines_with_knots_at_quantiles():
    knots = np.quantile(FRAME["x"], np.linspace(0, 1, 5))

    def basis(x):  # Hastie, Tibshirani and Friedman, equation 5.4
        cubes = np.maximum(x[:, None] - knots, 0) ** 3
        d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return np.column_stack([np.ones(len(x)), x, d[:, :-1] - d[:, -1:]])

    at, beta = (
        np.array([-6.0, 0.3, 7.0]),
        np.linalg.lstsq(basis(FRAME["x"].to_numpy()), FRAME["y"])[0],
    )
    close(mj.fit("y ~ ns(x, df=4)", FRAME).predict({"x": at}), basis(at) @ beta)


def test_factors_as_in_r():
    means = FRAME.groupby("group")["y"].mean()
    fit = mj.fit("y ~ relevel(factor(group), ref='b')", FRAME)
    close(fit.params, [means["b"], means["a"] - means["b"], means["c"] - means["b"]])
    close(fit.predict({"group": ["c"]}), means["c"])
    close(mj.fit("y ~ 0 + factor(visit)", FRAME).params, FRAME.groupby("visit")["y"].mean())


def test_cut_is_closed_on_the_right_and_drops_what_is_outside():
    fit = mj.fit("y ~ 0 + cut(visit, [0, 1, 3])", FRAME)
    close(fit.params, FRAME.groupby(pd.cut(FRAME["visit"], [0, 1, 3]))["y"].mean())
    assert fit.nobs == 300 and fit.params.index[0].endswith("[(0,1]]")
    assert mj.fit("y ~ cut(visit, c(0, 1, 3), include.lowest=TRUE)", FRAME).nobs == 400


def test_ifelse_and_the_truth_values():
    same_fit(
        mj.fit("y ~ ifelse(x > 0 & (group == 'a') == FALSE, x, 0)", FRAME),
        mj.fit("y ~ v", FRAME.assign(v=FRAME["x"] * (FRAME["x"] > 0) * (FRAME["group"] != "a"))),
    )


def test_rows_with_no_trials_are_dropped_and_counted():
    rows = FRAME.assign(f=FRAME["visit"])
    empty = (rows["count"] == 0) & (rows["f"] == 0)
    fit = mj.fit("cbind(count, f) ~ x", rows, family="binomial")
    assert fit.dropped == {"no trials": empty.sum()}
    same_fit(fit, mj.fit("cbind(count, f) ~ x", rows[~empty], family="binomial"))


def test_an_unknown_function_gets_the_nearest_names_only():
    with pytest.raises(mj.InputError, match="Did you mean 'sqrt'") as error:
        mj.fit("y ~ sqr(years)", FRAME)
    assert "arcsin" not in str(error.value)
