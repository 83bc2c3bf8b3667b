import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines import CoxPHFitter
from scipy.optimize import brentq
from statsmodels.duration.hazard_regression import PHReg
from support import close, same_fit, table

import mejax as mj


def cohort(seed=0, n=300, steps=None):
    """With `steps` in each unit of time, there are ties."""
    rng, rows = np.random.default_rng(seed + 1), table(n, seed)
    wait, lost = rng.exponential(np.exp(0.3 * rows["z"] - 0.6 * rows["x"])), rng.exponential(2, n)
    times = np.array([rng.uniform(0, 0.5, n), np.minimum(wait, lost)])
    entry, time = np.ceil(times * steps) / steps if steps else times
    return rows.assign(entry=entry, time=time, exit=entry + time, died=(wait < lost) + 0)


pytestmark = pytest.mark.filterwarnings("ignore:Starting with pandas")  # from lifelines
FRAME, TIED = cohort(), cohort(steps=8)


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from([None, 4]), st.booleans(), st.booleans())
def test_efron_s_ties_with_late_entry_strata_and_weights_match_lifelines(seed, steps, late, strata):
    rows = cohort(seed, 120, steps)
    formula = f"Surv({'entry, ' if late else ''}exit, died) ~ x + z"
    fit = mj.fit(formula + (" + strata(group)" if strata else ""), rows, weights="weight")
    expected = CoxPHFitter().fit(
        rows,
        "exit",
        "died",
        formula="x + z",
        weights_col="weight",
        entry_col="entry" if late else None,
        strata="group" if strata else None,
        batch_mode=True,
        fit_options={"precision": 1e-12, "r_precision": 1e-15},
    )
    close([fit.params, fit.bse], [expected.params_, expected.standard_errors_], 1e-5, 1e-7)
    close(fit.llf, expected.log_likelihood_)


def test_breslow_s_ties_an_offset_and_the_survival_curve_match_statsmodels():
    fit = mj.fit("Surv(time, died) ~ x + offset(z)", TIED, ties="breslow")
    expected = PHReg(TIED["time"], TIED[["x"]], TIED["died"], offset=TIED["z"].to_numpy()).fit()
    same_fit(fit, expected, 1e-6)
    risk = np.exp(expected.params[0] * TIED["x"] + TIED["z"])
    times = TIED.query("died == 1 and time <= 1")["time"]
    hazard = sum(1 / risk[TIED["time"] >= t].sum() for t in times)
    curve = fit.survival({"x": [0.5], "z": [0.2]}, [0, 1])
    close(curve[0], [1, np.exp(-hazard * np.exp(0.5 * expected.params[0] + 0.2))], 1e-6)


def test_the_cluster_sandwich_matches_lifelines():
    expected = CoxPHFitter().fit(FRAME, "time", "died", formula="x + z", cluster_col="id")
    fit = mj.fit("Surv(time, died) ~ x + z", FRAME, cluster="id")
    close(fit.bse, expected.standard_errors_, 1e-4)


def test_the_corrected_score_is_nakamura_s():
    w, events = FRAME["w"].to_numpy(), FRAME["died"].to_numpy() == 1
    at_risk = (FRAME["time"].to_numpy() >= FRAME["time"].to_numpy()[:, None])[events]

    def root(var):
        means = lambda b: at_risk @ (w * np.exp(b * w)) / (at_risk @ np.exp(b * w))
        return brentq(lambda b: (w[events] - means(b) + var * b).sum(), 0, 1.2)

    fit = mj.fit("Surv(time, died) ~ me(w, var=0.25)", FRAME)
    close(fit.hazard_ratios().loc["w", ["hazard_ratio", "naive"]], np.exp([root(0.25), root(0)]))
    close(fit.sensitivity(var=[0.1]).table()["estimate"], root(0.1))
    close(fit.bootstrap(400).bse, fit.bse, 4 / np.sqrt(800))


def test_results_are_in_the_table_s_order():
    fit = mj.fit("Surv(time, died) ~ x", FRAME[::-1])
    close(fit.predict(which="linear"), fit.params["x"] * (FRAME["x"] - FRAME["x"].mean())[::-1])


def test_other_ways_to_write_the_same_times_and_events():
    expected = mj.fit("Surv(time, died) ~ x", TIED)
    days, day = pd.to_timedelta(TIED["time"] * 8, "D"), pd.Timestamp("2020-01-01")
    rows = TIED.assign(days=days, start=day, end=day + days, noise=1e-12 * TIED["z"])
    for response in (
        "days, died",
        "end - start, died == 1",
        "start, end, died",
        "time + noise, died + 1",
    ):
        same_fit(mj.fit(f"Surv({response}) ~ x", rows), expected)


def test_a_cox_study_is_corrected_and_its_replicates_are_the_formula_s():
    design = mj.designs.Cox([0.7], mj.laws.Normal(var=1), mj.laws.Normal(var=0.3))
    study = mj.simulate(design, ["naive", "cs"], n=1000, reps=300)
    naive, corrected = study.summary(asymptotic=False).itertuples()
    assert (
        naive.coverage < 0.2
        and abs(corrected.coverage - 0.95) < 3.5 * corrected.coverage_mcse + 0.01
    )
    data = {name: np.ravel(x) for name, x in study.data(2).items()}
    fit = mj.fit("Surv(time, event) ~ me(w, var=0.3)", data)
    close([study.params["cs"][2], study.se["cs"][2]], [fit.params, fit.bse], 1e-6)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("Surv(x, died) ~ z", {}, "negative.*row"),
        ("Surv(exit, entry, died) ~ z", {}, "not after its start.*row 0"),
        ("Surv(time, 0 * died) ~ z", {}, "no events"),
        ("Surv(time, visit) ~ z", {}, "must be 0 or 1"),
        ("Surv(time, group) ~ z", {}, "holds the labels"),
        ("Surv(day, died) ~ z", {}, "Subtract the date"),
        ("Surv(time, died) ~ z", {"family": "poisson"}, "takes no family="),
        ("Surv(time, died) ~ group + strata(group)", {}, "constant within"),
        ("Surv(time, died * (group != 'c')) ~ group", {}, r"no events.*group\[T.c\]"),
        ("y ~ z", {"ties": "efron"}, "for a Cox model"),
    ],
)
def test_bad_input_names_its_cause(formula, options, words):
    with pytest.raises((mj.InputError, mj.FitError), match=words):
        mj.fit(formula, FRAME.assign(day=pd.Timestamp("2020-01-01")), **options)
