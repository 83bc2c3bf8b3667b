"""Fits of a simulated table against R's answers, which reference/make_r_fits.R stored."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import HERE, close

import mejax as mj

COHORT = pd.read_csv(HERE / "reference" / "cohort_simulated.csv")
CASES = json.loads((HERE / "reference" / "r_fits.json").read_text())["cases"]
TOLERANCE = 1e-5


def fitted(case):
    options = dict(case["options"])
    if "validation" in case:
        options["validation"] = COHORT.query(case["validation"])
    rows = COHORT.query(case["rows"]) if "rows" in case else COHORT
    if "weights" in options:  # said outright, since fractions in a Cox model draw a warning
        options = {"weight_type": "prior"} | options
    return mj.fit(case["formula"], rows, **options)


@pytest.mark.parametrize("name", [name for name in CASES if "group" not in CASES[name]])
def test_a_fit_equals_that_of_r(name):
    fit = fitted(CASES[name])
    expected = dict(CASES[name]["expect"])
    cov = np.array(expected.pop("cov"))
    se = np.sqrt(np.diag(cov))
    close(fit.params / se, expected.pop("params") / se, 0, TOLERANCE)
    close(fit.cov_params() / np.outer(se, se), cov / np.outer(se, se), 0, TOLERANCE)
    if "pvalues" in expected:  # they show the degrees of freedom, and are compared as z-scores
        close(norm.isf(fit.pvalues / 2), norm.isf(np.divide(expected.pop("pvalues"), 2)), TOLERANCE)
    if "survival" in expected:
        curves = expected.pop("survival")
        close(fit.survival(curves["new"], curves["times"]), curves["value"], TOLERANCE)
    for attribute, values in expected.pop("first_rows", {}).items():
        close(getattr(fit, attribute).iloc[: len(values)], values, TOLERANCE)
    for attribute, value in expected.items():
        assert getattr(fit, attribute) == pytest.approx(value, rel=TOLERANCE), attribute


def test_a_group_of_a_survey_equals_a_subset_of_the_design_in_r():
    case = CASES["svyglm_subgroup"]
    table = fitted(case)
    group = table[table["g"] == case["group"]]
    close(group["estimate"], case["expect"]["params"], TOLERANCE)
    close(group["se"] ** 2, np.diag(case["expect"]["cov"]), TOLERANCE)
    close(np.log(group["p_value"]), np.log(case["expect"]["pvalues"]), TOLERANCE)
