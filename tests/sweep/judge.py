"""Fit replicates of a case, and say whether the result is right, or is said not to be."""

import re
import time
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

import mejax as mj

from .cases import CORRELATED, model_options
from .truth import draw

ROWS = 3000
# Warnings that name a reason why the estimate or its interval may be off.
EXCUSES = re.compile("approximate|is biased|over-corrects|unstable|is weak|too narrow")
SMALL_SAMPLE = 0.3  # the bias of order 1/n that is allowed, in standard errors
CHANCE = 1e-6  # that a right estimate, or a right standard error, is taken for a wrong one


class Verdict(NamedTuple):
    outcome: str  # "right", "approximate", "warned", "refused" or "WRONG"
    detail: str = ""
    scores: tuple = ()  # of the estimates, about their mean and in standard errors


def _options(case, study):
    return study.options | model_options(case) | {"method": case.method}


def _fit(case, study, **changes):
    """Estimates and standard errors with a row for each group, and the fit."""
    options = _options(case, study) | changes
    result, size = mj.fit(study.formula, study.table, **options), len(study.truth)
    if not case.by:
        return result.params.to_numpy()[None, -size:], result.bse.to_numpy()[None, -size:], result
    if (result["status"] != "converged").any():
        raise mj.FitError(result["message"].max())
    return *(result[name].to_numpy().reshape(2, -1) for name in ("estimate", "se")), None


def _as_the_expanded_table(case, study, estimates, se):
    rows = study.table
    study.table = rows.loc[rows.index.repeat(rows["weight"].astype(int))]
    other = _fit(case, study, weights=None, weight_type=None)
    return (abs(other[0] - estimates) < 1e-3 * se).all() and np.allclose(other[1], se, rtol=1e-3)


def _approximation(case, study, bias, limit, se):
    whole = case._replace(by=False)
    if "approximate" not in str(_fit(whole, study, by=None)[2].summary()):
        return None
    naive = np.mean([_fit(case, draw(case, seed, ROWS), method="naive")[0] for seed in range(4)], 0)
    left = np.linalg.norm(np.maximum(abs(bias) - limit, 0) / se)
    share = left / np.linalg.norm((naive - study.truth) / se)
    # With Berkson error the naive fit is nearly rc, whose label is all that it promises.
    if share < 0.5 or case.error == "Berkson":
        return Verdict("approximate", f"{share:.0%} of the naive bias is surely left")
    return Verdict("WRONG", f"it is called approximate, but leaves {share:.0%} of the naive bias")


def _says_a_few_rows_carry_it(case, study):
    result = mj.fit(study.formula, study.table, **_options(case, study))
    text = " ".join(result["message"]) if case.by else str(result.summary())
    return "too small to trust" in " ".join(text.split())


def _judge(case, reps, said):
    fits, failures = [], []
    for seed in range(reps):
        study = draw(case, seed, ROWS * (1 + case.by))
        try:
            fits.append(_fit(case, study)[:2])
        except (mj.InputError, mj.FitError) as error:
            failures.append(str(error))
            if len(failures) > reps // 4:
                return Verdict("refused", failures[0])
            continue
        fitted = replace(study)
        if case.weights == "frequency" and len(fits) == 1:
            if not _as_the_expanded_table(case, study, *fits[0]):
                return Verdict("WRONG", "it differs from the fit of the expanded table")
            if case.grouping in CORRELATED:  # copies share their errors, as no true visits do
                return Verdict("right")
    estimates, ses = map(np.array, zip(*fits, strict=True))
    if case.weights == "frequency" and case.grouping in ("none", "dummies"):
        weight = study.table["weight"]  # copies of a row are not the new rows that it counts
        ses = ses * np.sqrt((weight**2).sum() / weight.sum())
    count, se = len(fits), np.sqrt((ses**2).mean(axis=0))
    bias = estimates.mean(axis=0) - study.truth
    limit = (stats.norm.isf(CHANCE) / count**0.5 + SMALL_SAMPLE) * se
    ratios = estimates.std(axis=0, ddof=1) / se
    low, high = np.sqrt(stats.chi2.ppf([CHANCE, 1 - CHANCE], count - 1) / (count - 1))
    if not ((low / 1.05 < ratios) & (ratios < 1.05 * high)).all():
        verdict = Verdict("WRONG", f"the spread over the standard errors is {ratios.round(2)}")
        if ratios.min() > low and _says_a_few_rows_carry_it(case, fitted):
            return Verdict("warned", f"A few rows carry it, and {verdict.detail}")
    elif (abs(bias) < limit).all():
        scores = (estimates - estimates.mean(axis=0)) / se * (count / (count - 1)) ** 0.5
        return Verdict("right", scores=tuple(scores.ravel()))
    else:
        wrong = Verdict("WRONG", f"the bias in standard errors is {(bias / se).round(1)}")
        verdict = _approximation(case, study, bias, limit, se) or wrong
    excuses = [str(warning.message) for warning in said if EXCUSES.search(str(warning.message))]
    return Verdict("warned", excuses[0]) if verdict.outcome == "WRONG" and excuses else verdict


def judge(case, reps):
    with warnings.catch_warnings(record=True, action="always", category=mj.MejaxWarning) as said:
        return _judge(case, reps, said)


def timed(task):
    start = time.perf_counter()
    return task[0], judge(*task), time.perf_counter() - start
