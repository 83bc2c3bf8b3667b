"""Frequency weights, sampling weights and survey designs."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from support import close, same_fit, table

import mejax as mj

FRAME = table().assign(stratum=lambda f: f["id"] % 5)
SURVEY = {"weights": "years", "weight_type": "sampling", "cluster": "id", "strata": "stratum"}


def test_counts_of_identical_rows_give_the_fit_of_those_rows(rng):
    x = rng.normal(size=4000)
    rows = pd.DataFrame(
        {"w": (x + rng.normal(0, 0.5, 4000)).round(), "y": rng.binomial(1, expit(x))}
    )
    counted = rows.value_counts().rename("n").reset_index()
    fit = mj.fit(
        "y ~ me(w, var=0.33)", counted, family="binomial", weights="n", weight_type="frequency"
    )
    assert fit.bse["w"] == pytest.approx(
        mj.fit("y ~ me(w, var=0.33)", rows, family="binomial").bse["w"]
    )


def test_survey_weights_are_not_silently_taken_for_trials(rng):
    data = {
        "x": rng.normal(size=400),
        "y": rng.integers(0, 2, 400),
        "weight": rng.uniform(5000, 60_000, 400),
    }
    with pytest.warns(mj.MejaxWarning, match="weight"):
        mj.fit("y ~ x", data, family="binomial", weights="weight")


@pytest.mark.parametrize("cov_type", ["model", "HC1", "HC3"])
def test_frequency_weights_give_the_expanded_table_with_its_degrees_of_freedom(cov_type):
    fit = mj.fit("y ~ x", FRAME, weights="weight", weight_type="frequency", cov_type=cov_type)
    copies = mj.fit("y ~ x", FRAME.loc[FRAME.index.repeat(FRAME["weight"])], cov_type=cov_type)
    close(fit.table(), copies.table(), 1e-6)
    close([fit.nobs, fit.aic], [copies.nobs, copies.aic])


def by_design(rows, error_var):
    """The corrected least squares in some rows, with the whole table's units."""
    x, w = np.column_stack([np.ones(400), FRAME["w"]]), (FRAME["years"] * rows).to_numpy()
    shift = np.diag([0, error_var])
    bread = np.linalg.inv((x.T * w) @ x - w.sum() * shift)
    beta = bread @ (x.T * w) @ FRAME["y"]
    scores = w[:, None] * (x * (FRAME["y"].to_numpy() - x @ beta)[:, None] + shift @ beta)
    units = pd.DataFrame(scores).groupby([FRAME["stratum"], FRAME["id"]]).sum()
    meat = sum(len(own) * np.cov(own.T) for _, own in units.groupby(level=0))
    return beta, np.sqrt(np.diag(bread @ meat @ bread))


def test_a_corrected_survey_fit_is_the_linearisation_at_any_scale_of_the_weights():
    fit = mj.fit("y ~ me(w, var=0.25)", FRAME.assign(years=1e6 * FRAME["years"]), **SURVEY)
    close([fit.params, fit.bse], by_design(True, 0.25))
    close(fit.bootstrap(1000).bse, fit.bse, 4 / np.sqrt(2000))
    close(fit.sensitivity(var=[0.1]).table()[["estimate", "se"]].T, by_design(True, 0.1))


def test_a_subgroup_keeps_the_units_that_it_lacks():
    groups = mj.fit("y ~ me(w, var=0.25)", FRAME, by="group", **SURVEY).query("group == 'b'")
    close(groups[["estimate", "se"]].T, by_design(FRAME["group"] == "b", 0.25))
    gaps = FRAME.assign(y=FRAME["y"].where(FRAME["group"] == "b"))
    close(mj.fit("y ~ me(w, var=0.25)", gaps, **SURVEY).bse, groups["se"])


def test_a_label_in_two_strata_is_two_units():
    same_fit(
        mj.fit("y ~ w", FRAME.assign(id=FRAME["id"] // 5), **SURVEY),
        mj.fit("y ~ w", FRAME, **SURVEY),
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (SURVEY | {"strata": np.minimum(FRAME["id"], 1)}, "stratum '0' has only one"),
        (SURVEY | {"weight_type": "prior"}, "weight_type='sampling'"),
        (SURVEY | {"cov_type": "model"}, "does not suit this survey"),
        ({"weights": "years", "weight_type": "frequency"}, "not a whole number"),
        ({"weights": "years", "weight_type": "survey"}, "Unknown weight_type"),
    ],
)
def test_a_wrong_design_is_refused(options, words):
    with pytest.raises(mj.InputError, match=words):
        mj.fit("y ~ w", FRAME, **options)
