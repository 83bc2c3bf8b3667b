"""The combination that method "augmented" takes of its three fits."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import close

import mejax as mj
from mejax.methods import METHODS

POSITIONS = {"all": np.array([0, 1]), "beta": np.array([2, 3]), "recorded": np.array([4, 5])}
COMBINE = METHODS["augmented"].combination


def predictions():
    rng = np.random.default_rng(1)
    x = rng.normal(size=600)
    true = x + rng.normal(size=600)
    y = np.where(np.arange(600) < 200, true, np.nan)
    return pd.DataFrame({"y": y, "x": x, "guess": true + 0.5 * rng.normal(size=600)})


@pytest.mark.parametrize(("level", "slope"), [(0, 0), (3, 0), (1, 2), (0.1, 0.7), (0.2, 0.05)])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_prediction_that_the_covariates_give_exactly_adds_nothing(level, slope, unit):
    rows = predictions()
    rows = rows.assign(y=unit * rows.y, guess=unit * (level + slope * rows.x))
    expected = sm.OLS.from_formula("y ~ x", rows).fit(cov_type="HC0")
    fit = mj.fit("me(guess, truth=y) ~ x", rows, cov_type="HC0")
    close([fit.params, fit.bse], [expected.params, expected.bse])


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_units_of_a_prediction_do_not_matter(unit):
    rows = predictions()
    expected = mj.fit("me(guess, truth=y) ~ x", rows)
    fit = mj.fit("me(guess, truth=y) ~ x", rows.assign(guess=unit * rows.guess))
    close([fit.params, fit.bse], [expected.params, expected.bse])


def covariance(seed, rank):
    """A covariance in which δ varies in `rank` directions."""
    rng = np.random.default_rng(seed)
    everywhere, true = rng.normal(size=(2, 2, 12))
    delta = rng.normal(size=(2, rank)) @ rng.normal(size=(rank, 12))
    influence = np.vstack([everywhere, true, everywhere + delta])
    return influence @ influence.T, true, delta


def test_a_batch_under_jit_regresses_on_the_directions_that_vary():
    cases = [covariance(seed, rank) for seed, rank in enumerate([2, 1, 0])]
    covs = np.stack([cov for cov, _, _ in cases])
    traced = jax.jit(jax.vmap(lambda cov: COMBINE(cov, POSITIONS)))(covs)
    for found in (COMBINE(covs, POSITIONS), traced):
        for matrix, (cov, true, delta) in zip(found, cases, strict=True):
            left = true.T - delta.T @ np.linalg.lstsq(delta.T, true.T, rcond=1e-9)[0]
            close(matrix @ cov @ matrix.T, left.T @ left)


@pytest.mark.parametrize("rank", [0, 1, 2])
def test_the_combination_has_a_derivative_whatever_is_dropped(rank):
    cov = covariance(0, rank)[0]

    def variance(scale):
        matrix = COMBINE(scale * cov, POSITIONS)
        return (matrix @ (scale * cov) @ matrix.T)[0, 0]

    close(jax.jit(jax.grad(variance))(1.0), variance(1.0))  # it is in proportion to the scale


def rare_counts(rng, size, covariates, checked):
    """Counts whose mean is 0.2 where the covariates are zero, with x known in the first rows."""
    x = rng.normal(size=size)
    rows = {f"z{i}": rng.normal(size=size) for i in range(covariates)}
    formula = f"y ~ me(w, truth=x) + {' + '.join(rows)}"
    rows["y"] = rng.poisson(0.2 * np.exp(0.5 * x))
    rows["w"] = x + 0.7 * rng.normal(size=size)
    rows["x"] = np.where(np.arange(size) < checked, x, np.nan)
    return formula, pd.DataFrame(rows)


def fit_and_bias_warnings(formula, rows, **options):
    with warnings.catch_warnings(record=True, action="always") as heard:
        fit = mj.fit(formula, rows, family="poisson", method="augmented", **options)
    messages = [str(warning.message) for warning in heard]
    return fit, [message for message in messages if "is biased" in message]


@pytest.mark.parametrize(("covariates", "checked", "is_biased"), [(10, 400, True), (1, 400, False)])
def test_a_bias_from_few_checked_rows_is_warned_of_where_it_matters(covariates, checked, is_biased):
    rng = np.random.default_rng(0)
    replicates = 200
    intercepts = []
    warned = []
    for _ in range(replicates):
        fit, messages = fit_and_bias_warnings(*rare_counts(rng, 1000, covariates, checked))
        intercepts.append([fit.params["Intercept"], fit.bse["Intercept"]])
        warned.append(bool(messages))
    estimate, se = np.mean(intercepts, axis=0)
    bias = abs(estimate - np.log(0.2)) / se  # its Monte Carlo error is 0.07
    assert (bias > 0.25) == is_biased
    assert np.mean(warned) == pytest.approx(float(is_biased), abs=0.1)


def test_the_warning_of_bias_is_the_same_however_the_rows_are_written():
    rng = np.random.default_rng(0)
    formula, rows = rare_counts(rng, 1000, covariates=10, checked=400)
    rows = rows.assign(id=np.arange(1000), copies=1 + np.arange(1000) % 2)
    expanded = rows.loc[rows.index.repeat(rows.copies)]

    def said(table, **options):
        (message,) = fit_and_bias_warnings(formula, table, **options)[1]
        return message

    assert said(rows.assign(z0=100 + 7 * rows.z0)) == said(rows)
    assert said(pd.concat([rows] * 3), cluster="id") == said(rows)
    assert said(rows, weights="copies", weight_type="frequency") == said(expanded)
