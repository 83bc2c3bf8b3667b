"""Wrong labels, checked rows, validation studies and instruments."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.sandbox.regression.gmm import IV2SLS
from support import close, same_fit, table

import mejax as mj

RNG = np.random.default_rng(1)
FRAME = table(2000).assign(true=lambda f: (f["x"] > 0.2) + 0)
FRAME["label"] = (RNG.random(2000) < np.where(FRAME["true"], 0.8, 0.1)) + 0
FRAME["seen"] = RNG.random(2000) < 0.25
FRAME["checked"] = FRAME["true"].where(FRAME["seen"])
FRAME["measured"] = FRAME["x"].where(FRAME["seen"])
RATES = "sensitivity=0.8, specificity=0.9"
MATRIX = np.array([[0.9, 0.2], [0.1, 0.8]])


def log_odds_by_the_matrix_method(matrix):
    counts = np.linalg.solve(matrix, pd.crosstab(FRAME["label"], FRAME["event"]))
    odds = np.log(counts[:, 1] / counts[:, 0])
    return [odds[0], odds[1] - odds[0]]


@pytest.mark.parametrize("method", ["cs", "qs"])
def test_a_two_by_two_table_is_corrected_by_the_matrix_method(method):
    fit = mj.fit(f"event ~ mc(label, {RATES})", FRAME, family="binomial", method=method)
    close(fit.params, log_odds_by_the_matrix_method(MATRIX))
    varied = fit.sensitivity(sensitivity=[0.9, 0.3], specificity=[0.95]).table()
    close(varied["estimate"][:2], log_odds_by_the_matrix_method([[0.95, 0.1], [0.05, 0.9]]))
    assert list(varied["status"][2:]) == ["impossible share"] * 2


def test_a_matrix_is_matched_to_text_labels_by_name():
    frame = FRAME.assign(label=np.where(FRAME["label"], "yes", "no"))
    matrix = pd.DataFrame(MATRIX[::-1, ::-1], ["yes", "no"], ["yes", "no"])
    fit = mj.fit("event ~ mc(label, matrix=M)", frame, family="binomial", context={"M": matrix})
    close(fit.params, log_odds_by_the_matrix_method(MATRIX))
    assert list(fit.params.index) == ["Intercept", "label[T.yes]"]


def test_a_wrong_outcome_gives_rogan_and_gladen_s_prevalence():
    fit, share = mj.fit(f"mc(label, {RATES}) ~ 1", FRAME, family="binomial"), FRAME["label"].mean()
    row = fit.predict(FRAME[:1], interval="confidence").iloc[0]
    close(
        [row["estimate"], row["se"]],
        np.array([share - 0.1, (share * (1 - share) / 2000) ** 0.5]) / 0.7,
    )


def test_the_augmented_mean_is_the_regression_estimator():
    fit, rows = mj.fit("me(w, truth=measured) ~ 1", FRAME), FRAME[FRAME["seen"]]
    gap = (FRAME["w"] - rows["w"].mean()) * FRAME["seen"] / len(rows)
    gap -= (FRAME["w"] - FRAME["w"].mean()) / 2000
    own = (FRAME["x"] - rows["x"].mean()) * FRAME["seen"] / len(rows)
    slope = own @ gap / (gap @ gap)
    close(fit.params, rows["x"].mean() - slope * (rows["w"].mean() - FRAME["w"].mean()), 1e-6)
    close(fit.bse, np.linalg.norm(own - slope * gap), 1e-6)
    assert fit.method == "augmented" and fit.nobs == 2000


def test_with_every_row_checked_it_is_the_fit_on_the_truth():
    fit = mj.fit("event ~ mc(label, truth=true) + z", FRAME, family="binomial")
    same_fit(fit, mj.fit("event ~ true + z", FRAME, family="binomial", cov_type="HC0"), 1e-5)
    assert (fit.confusion["label"].to_numpy() == pd.crosstab(FRAME["label"], FRAME["true"])).all(
        axis=None
    )
    assert "true 1" in str(fit)


def test_checked_rows_that_are_unlike_the_rest_draw_a_warning():
    frame = FRAME.assign(checked=FRAME["true"].where(FRAME["seen"] | (FRAME["label"] == 1)))
    with pytest.warns(mj.MejaxWarning, match="sampled="):
        mj.fit("y ~ mc(label, truth=checked)", frame)


def test_another_study_calibrates_and_adds_its_uncertainty(tmp_path):
    main, other = FRAME[~FRAME["seen"]].drop(columns="x"), FRAME.loc[FRAME["seen"], ["w", "x"]]
    other.to_csv(tmp_path / "other.csv", index=False)
    fit = mj.fit("y ~ me(w, truth=x)", main, validation=tmp_path / "other.csv")
    naive, slope = (
        sm.OLS(rows[name], sm.add_constant(rows["w"])).fit(cov_type="HC0")
        for rows, name in ((main, "y"), (other, "x"))
    )
    ratio = naive.params["w"] / slope.params["w"]  # Rosner, Willett and Spiegelman (1989)
    spread = np.hypot(naive.bse["w"], ratio * slope.bse["w"]) / slope.params["w"]
    close([fit.params["w"], fit.bse["w"]], [ratio, spread], 1e-6)
    close(fit.bootstrap(800).bse["w"], spread, 4 / np.sqrt(1600))


def test_instruments_give_two_stage_least_squares():
    fit = mj.fit("y ~ z + me(w, instrument=[w2, w3])", FRAME)
    x, t = (sm.add_constant(FRAME[names]) for names in (["z", "w"], ["z", "w2", "w3"]))
    close(fit.params, IV2SLS(FRAME["y"], x, t).fit().params)
    with pytest.warns(mj.MejaxWarning, match="weak"):
        mj.fit("y ~ me(w, instrument=years)", FRAME)


@pytest.mark.parametrize(
    ("term", "options", "words"),
    [
        ("mc(label, sensitivity=80, specificity=90)", {}, "percent"),
        ("mc(label, sensitivity=0.4, specificity=0.5)", {}, "sum to"),
        ("mc(label, sensitivity=0.8)", {}, "both sensitivity= and specificity="),
        ("mc(label, sensitivity=0.9, specificity=0.4)", {}, "cannot produce"),
        ("mc(group, matrix=[[0.9, 0.2], [0.1, 0.8]])", {}, "3 levels"),
        ("mc(label, matrix=[[0.9, 0.1], [0.2, 0.8]])", {}, "transpose"),
        ("mc(label, truth=visit)", {}, "which the labels of label lack"),
        ("mc(label, truth=checked)", {"sampled": "years"}, r"\(0, 1\]"),
        ("mc(label, truth=nothing)", {}, "no checked rows"),
        ("me(w, var=0.25)", {"sampled": "years"}, "needs a term with truth="),
    ],
)
def test_bad_information_is_refused_by_its_cause(term, options, words):
    with pytest.raises(mj.InputError, match=words):
        mj.fit(f"y ~ {term}", FRAME.assign(nothing=np.nan), **options)
