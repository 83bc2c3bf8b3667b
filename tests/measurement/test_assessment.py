"""The facts and doubts of each measurement, under weights and clusters."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import close, table

import mejax as mj
from mejax._errors import collected
from mejax.measurement.replicates import doubts_of_unequal_means
from mejax.rows import Rows

RNG = np.random.default_rng(3)
FRAME = table().assign(row=np.arange(400), se=RNG.uniform(0.1, 0.7, 400))
FRAME["true"] = (FRAME["x"] > 0) + 0
FRAME["label"] = (FRAME["w"] > 0) + 0
FRAME["checked"] = FRAME["true"].where(FRAME["row"] < 180)
FRAME["measured"] = FRAME["x"].where(FRAME["row"] < 180)
FRAME["precision"] = np.where(FRAME["z"] > 0, 5.0, 1.0) / FRAME["se"] ** 2
FRAME["weak"] = 0.05 * FRAME["x"] + RNG.normal(size=400)


def heard(formula, data, **options):
    """Return a fit, and all its warnings as one text."""
    with collected() as messages:
        fit = mj.fit(formula, data, **options)
    return fit, " ".join(messages)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ me(w, truth=measured)",
        "y ~ mc(label, truth=checked)",
        "me(w, truth=measured) ~ 1",
        "y ~ me(w, instrument=w2)",
        "y ~ me(w, sd=se, berkson=True)",
    ],
)
def test_frequency_weights_give_the_facts_of_the_expanded_table(formula):
    counted, _ = heard(formula, FRAME, weights="weight", weight_type="frequency")
    expanded, _ = heard(formula, FRAME.loc[FRAME.index.repeat(FRAME["weight"])])
    pd.testing.assert_frame_equal(counted.errors, expanded.errors)
    if "mc(" in formula:
        pd.testing.assert_frame_equal(counted.confusion["label"], expanded.confusion["label"])


def test_the_first_stage_f_is_the_usual_one_or_with_clusters_the_robust_one():
    def statistic(instruments, **options):
        fit = mj.fit(f"y ~ z + me(w, instrument={instruments})", FRAME, **options)
        return fit.errors.loc["w", "first_stage_F"]

    two = sm.OLS(FRAME["w"], sm.add_constant(FRAME[["z", "w2", "w3"]])).fit()
    close(statistic("[w2, w3]"), two.f_test("w2 = 0, w3 = 0").fvalue)
    one = sm.OLS(FRAME["w"], sm.add_constant(FRAME[["z", "w2"]])).fit(
        cov_type="cluster", cov_kwds={"groups": FRAME["id"], "use_correction": False}
    )
    close(statistic("w2", cluster="id"), one.tvalues["w2"] ** 2 * 99 / 100)


def test_a_weak_instrument_stays_weak_when_clusters_repeat_it():
    formula = "y ~ me(w, instrument=weak)"
    original, _ = heard(formula, FRAME, cluster="row")
    copied, said = heard(formula, pd.concat([FRAME] * 20), cluster="row")
    assert "is weak" in said
    close(copied.errors["first_stage_F"], original.errors["first_stage_F"])


def test_precisions_do_not_enter_the_variance_behind_a_reliability():
    fit, _ = heard("y ~ me(w, reliability=0.8)", FRAME, weights="precision")
    error_var = 0.2 * FRAME["w"].var(ddof=0)
    cov = np.cov(FRAME["w"], FRAME["y"], aweights=FRAME["precision"], bias=True)
    close(fit.params["w"], cov[0, 1] / (cov[0, 0] - error_var))
    close(fit.errors.loc["w", ["error_var", "reliability"]], [error_var, 0.8])


@pytest.mark.parametrize("weight_type", ["prior", "sampling"])
@pytest.mark.parametrize(
    ("keyword", "fact"), [("var", "error_var"), ("reliability", "reliability")]
)
def test_sensitivity_at_the_fitted_row_variances_is_the_fit(weight_type, keyword, fact):
    fit, _ = heard("y ~ me(w, sd=se)", FRAME, weights="precision", weight_type=weight_type)
    varied = fit.sensitivity(**{keyword: [fit.errors.loc["w", fact]]})
    close(varied.table()["estimate"], fit.params)


def test_sensitivity_says_when_it_takes_an_error_as_normal():
    fit = mj.fit("y ~ me(w, law=law)", FRAME, context={"law": mj.laws.Laplace(var=0.25)})
    with pytest.warns(mj.MejaxWarning, match="as normal"):
        fit.sensitivity(reliability=[0.8])


@pytest.mark.parametrize(
    ("term", "column", "words"),
    [("me(w, w2)", "w2", "repeated readings of only"), ("me(w, truth=x)", "x", "calibration of w")],
)
def test_few_rows_that_show_the_error_draw_a_warning(term, column, words):
    def said(count, copies=1, **options):
        frame = FRAME.assign(**{column: FRAME[column].where(FRAME["row"] < count)})
        return heard(f"y ~ {term}", pd.concat([frame] * copies), **options)[1]

    assert words in said(8)
    assert words in said(8, copies=10, cluster="row")
    assert not said(30)
    assert not said(30, cluster="id")  # thirty rows in eight clusters


def test_a_small_table_in_which_every_row_is_repeated_is_quiet():
    assert "repeated readings" not in heard("y ~ me(w, w2)", FRAME[:12])[1]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([16, 0, 0, 4], "agree with the truth in all 20 checked rows of the validation table"),
        ([50, 6, 1, 5], "'1' of label is seen in only 6 checked rows"),
        ([50, 6, 0, 20], "where the labels all agree"),
        ([50, 1, 2, 50], "disagree with the truth in only 3 checked rows"),
        ([50, 6, 5, 40], ""),
    ],
)
def test_a_validation_table_that_says_little_of_the_rates_draws_a_warning(cells, words):
    study = {"true": np.repeat([0, 0, 1, 1], cells), "label": np.repeat([0, 1, 0, 1], cells)}
    _, said = heard("y ~ mc(label, truth=true)", FRAME.drop(columns="true"), validation=study)
    assert words in said
    assert bool(said) == bool(words)


def test_copies_in_a_cluster_do_not_make_readings_differ_in_mean():
    readings = np.tile(FRAME[["w", "w2"]].to_numpy() + np.array([0.1, 0.0]), (50, 1))
    clustered = Rows(size=len(readings), cluster=np.tile(np.arange(400), 50))
    assert not doubts_of_unequal_means(readings, ["w", "w2"], clustered)
    (doubt,) = doubts_of_unequal_means(readings, ["w", "w2"], Rows(size=len(readings)))
    assert doubt.code == "unequal_means"
