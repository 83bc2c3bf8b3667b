"""Corrections beside grouped responses, working correlations, many dummies and offsets."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import read_data, table

import mejax as mj


def covers(fit, term, truth):
    return abs(fit.params[term] - truth) < 3 * fit.bse[term]


def test_grouped_binomial_rows_are_corrected(rng):
    x = rng.normal(size=5000)
    s = rng.binomial(20, expit(x - 0.5))
    fit = mj.fit(
        "cbind(s, f) ~ me(w, var=0.5)",
        {"s": s, "f": 20 - s, "w": x + rng.normal(0, 0.5**0.5, 5000)},
        family="binomial",
    )
    assert covers(fit, "w", 1) and fit.bse["w"] < 0.04


@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "unstructured"])
def test_a_gee_corrects_a_covariate_read_at_each_visit(rng, corr):
    id = np.repeat(np.arange(5000), 4)
    x = rng.normal(0, 0.8**0.5, 5000)[id] + rng.normal(0, 0.2**0.5, 20_000)
    data = {
        "id": id,
        "t": np.tile(range(4), 5000),
        "w": x + rng.normal(0, 0.3**0.5, 20_000),
        "y": x + rng.normal(size=5000)[id] + rng.normal(0, 0.5, 20_000),
    }
    assert covers(mj.fit("y ~ me(w, var=0.3)", data, cluster="id", time="t", corr=corr), "w", 1)


def test_a_dummy_for_each_subject_does_not_overcorrect(rng):
    id = np.repeat(np.arange(300), 3)
    level = rng.normal(size=300)[id]
    x = level + rng.normal(size=900)
    d = pd.DataFrame(
        {"id": id, "w": x + rng.normal(0, 0.3**0.5, 900), "y": x + level + rng.normal(0, 0.5, 900)}
    )
    within = d.w - d.groupby("id").w.transform("mean")
    right = within @ d.y / (within @ within - (900 - 300) * 0.3)
    assert mj.fit("y ~ me(w, var=0.3) + C(id)", d).params["w"] == pytest.approx(right, abs=0.01)


def test_an_offset_that_is_related_to_the_covariate_does_not_bias(rng):
    o = rng.normal(size=20_000)
    x = 0.7 * o + rng.normal(0, 0.7, 20_000)
    data = {"y": rng.poisson(np.exp(0.5 * x + o - 1)), "w": x + rng.normal(0, 0.7, 20_000), "o": o}
    assert covers(
        mj.fit("y ~ me(w, var=0.49) + offset(o)", data, family="poisson", method="qs"),
        "Intercept",
        -1,
    )


def test_the_first_method_of_a_model_without_a_corrected_score_is_the_mixture():
    frame = table()
    probit = {"family": "binomial", "link": "probit"}
    assert mj.fit("event ~ me(w, var=0.25)", frame, **probit).method == "mixture"
    assert mj.fit("event ~ me(w, var=0.25, berkson=True)", frame, **probit).method == "qs"
    assert mj.fit("size ~ me(w, var=0.25) * z", frame, family="gamma", link="log").method == "cs"
    assert mj.fit("event ~ me(w, var=0.25) * z", frame, family="binomial").method == "conditional"


def test_the_corrected_naive_method_warns_of_an_offset_under_a_law(rng):
    o = rng.normal(size=2000)
    x = o + rng.normal(size=2000)
    rows = {"y": rng.poisson(np.exp(x / 3 + o)), "w": x + rng.laplace(0, 0.4, 2000), "o": o}
    with pytest.warns(mj.MejaxWarning, match="'cpn' with law= is biased"):
        mj.fit("y ~ me(w, law=Laplace(var=0.32)) + offset(o)", rows, family="poisson", method="cpn")


def test_one_normal_is_not_kept_when_the_likelihood_ratio_rejects_it():
    """With two covariates, BIC alone would keep it here, and miss the curvature by a half."""
    rows = read_data("two_skewed_covariates_simulated.csv")
    options = {"family": "inverse_gaussian", "link": "cloglog", "cluster": "id"}
    formula = "y ~ z + g + me(w, name='x') + me(v) + I(x**2)"
    fit = mj.fit(formula, rows, error_cov=[[0.3, 0.15], [0.15, 0.3]], **options)
    assert fit.components == 3
    assert covers(fit, fit.params.index[-1], -0.1023)  # with which the table was drawn


@pytest.mark.parametrize("options", [{}, {"weights": "one", "weight_type": "sampling"}])
def test_a_group_says_when_a_few_rows_carry_it(rng, options):
    x = rng.normal(size=4040)
    rows = pd.DataFrame({"w": x + rng.normal(0, 0.4, 4040), "g": np.arange(4040) >= 40, "one": 1})
    rows["y"] = x + x**2 + rng.normal(size=4040)
    formula, small = "y ~ me(w, sd=0.4) + I(w**2)", rows[:40]
    plain, jackknife = (
        mj.fit(formula, small, cov_type=kind, **options).bse for kind in (None, "HC3")
    )
    said = mj.fit(formula, rows, by="g", **options).groupby("g")["message"].first()
    assert f"{(jackknife / plain).idxmax()} is" in said[False]
    assert "too small to trust" in said[False] and not said[True]


def test_a_point_where_one_row_explodes_is_not_taken_for_a_root():
    """A step overshoots to where the standard errors are a million, and any step looks small."""
    rows = read_data("exploding_row_simulated.csv")
    model = {"family": "inverse_gaussian", "link": "probit", "method": "rc"}
    design = {"weights": "weight", "weight_type": "sampling", "cluster": "id", "strata": "g"}
    fit = mj.fit("y ~ z + g + me(w, reliability=0.7408, name='x')", rows, **model, **design)
    assert fit.bse["x"] < 0.1
    assert covers(fit, "x", 0.7277)  # with which the table was drawn


def test_simex_is_refused_where_its_noise_crosses_the_pole_of_the_inverse_link(rng):
    x = rng.uniform(-1, 1, 2000)
    rows = {"y": rng.normal(1 / (1.2 + x), 0.1), "w": x + rng.normal(0, 0.3, 2000)}
    with pytest.raises(mj.FitError, match="inverse link"):
        mj.fit("y ~ me(w, sd=0.3)", rows, link="inverse", method="simex")
