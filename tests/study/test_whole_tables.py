"""A study of clusters, surveys, counts, strata or a validation table equals `fit`, in batches."""

import os
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import random

import mejax as mj
from mejax.engine import covariance
from mejax.engine.backends import two_passes
from mejax.fitting.batched import fitter
from mejax.scores import correlations
from mejax.study.draws import replicate_data

FUZZ = int(os.environ.get("MEJAX_FUZZ", "0"))
ROWS = 240


def sample(key, n):
    """Unequal clusters in no order, whose number and labels differ between data sets, with gaps."""
    uniform = random.uniform(key, (10, n))
    x, z, error, other_error, noise, effects = random.normal(random.fold_in(key, 1), (6, n))
    begins = (uniform[0] < 0.3).at[0].set(True)
    cluster = jnp.cumsum(begins)
    first = jax.lax.cummax(jnp.where(begins, jnp.arange(n), 0))
    visit = jnp.arange(n) - first
    predictor = 0.6 * x - 0.3 * z + 0.5 * effects[first]
    wait = -jnp.log(uniform[1]) * jnp.exp(-predictor)
    is_exposed = uniform[2] < 0.4
    stop = jnp.ceil(20 * jnp.minimum(wait, 2)) / 20
    columns = {
        "y": predictor + noise,
        "ill": uniform[3] < jax.nn.sigmoid(predictor + is_exposed),
        "cases": jnp.floor(4 * uniform[3] ** jnp.exp(-predictor / 2)),
        "wait": wait,
        "stop": stop,
        "start": stop * uniform[4] / 2,
        "died": uniform[5] < 0.8,
        "x": x,
        "z": jnp.where(uniform[6] < 0.03, np.nan, z),
        "w": x + error / 2,
        "again": x + other_error / 2,
        "rounded": jnp.round(x + error / 2, 1),
        "shared": x[first] + error[first] / 2,
        "label": is_exposed ^ (uniform[7] < 0.1),
        "exposed": jnp.where(uniform[8] < 0.5, is_exposed, np.nan),
        "id": jnp.where(uniform[6] > 0.98, np.nan, effects[first]),
        "unit": cluster // 4,
        "area": cluster % 4,
        "visit": jnp.where(visit < 4, visit, np.nan),
        "day": visit + uniform[4] / 2,
        "weight": jnp.exp(z[first] / 2),
        "copies": jnp.floor(4 * uniform[9]),
    }
    order = jnp.argsort(uniform[9] * 4 % 1)
    return {name: column[order] for name, column in columns.items()}


def validation_table():
    x, z, error = np.random.default_rng(0).normal(size=(3, 150))
    return pd.DataFrame({"true": x, "z": z, "w": x + error / 2})


LOGISTIC = {"family": "binomial"}
SURVEY = {"weights": "weight", "weight_type": "sampling", "strata": "area"}
COUNTS = {"weights": "copies", "weight_type": "frequency"}
TOWNS = pd.Categorical(np.resize(["Ayr", "Bath", None, "Cork", "Derry", "Ely", "Fife"], ROWS))
MODELS = {
    "clusters": ("ill ~ x + z", LOGISTIC | {"cluster": "id", "cov_type": "HC1"}),
    "survey": ("ill ~ x + z", LOGISTIC | SURVEY | {"cluster": "unit"}),
    "validation": ("y ~ me(w, truth=true) + z", {"validation": validation_table()} | COUNTS),
    "risk sets": ("Surv(stop, died) ~ x + z", COUNTS),
    "correlation": ("y ~ x + z", {"cluster": "id", "corr": "exchangeable", "cov_type": "HC3"}),
}
# These take longer than the usual run of the tests can spare.
MORE_MODELS = {
    "counts": ("y ~ me(w, var=0.25) + z + C(area)", COUNTS),
    "ar1": ("y ~ x + z", {"cluster": "id", "time": "visit", "corr": "ar1"}),
    "late entry": ("Surv(start, stop, died) ~ x + z + strata(area)", COUNTS | {"cluster": "id"}),
    "distant risks": (
        "Surv(start + 9 * area, stop + 9 * area, died) ~ I(x + 30 * area)",
        {"cluster": "id"},
    ),
    "jackknife": ("ill ~ x + z", LOGISTIC | {"cluster": ["unit", "area"], "cov_type": "HC3"}),
    "given labels": ("ill ~ x + z", LOGISTIC | {"cluster": TOWNS, "weights": np.arange(ROWS) % 3}),
    "theta": ("I(cases ** 2) ~ x + z", {"family": "negative_binomial"}),
    "theta in clusters": (
        "I(cases ** 2) ~ x + z",
        {"family": "negative_binomial", "cluster": "id", "corr": "exchangeable", "cov_type": "HC3"},
    ),
    "strata alone": ("cases ~ x + z", SURVEY | {"family": "poisson"}),
    "counted trials": ("cbind(cases, 3 - cases) ~ me(w, var=0.25)", LOGISTIC | COUNTS),
    "counted jackknife": ("y ~ x + z", COUNTS | {"cov_type": "HC3"}),
    "counted model": ("y ~ x + z", COUNTS),
    "leverage": ("y ~ me(w, var=0.25) + z + C(unit % 12)", {"cluster": "id"}),
    "labels": ("ill ~ mc(label, truth=exposed) + z", LOGISTIC | {"cluster": "id"}),
    "known rates": (
        "ill ~ mc(label, sensitivity=0.9, specificity=0.65)",
        LOGISTIC | {"cluster": "id"},
    ),
    "augmented": ("y ~ mc(label, truth=exposed)", {"cluster": "id", "method": "augmented"}),
    "projection": (
        "cases ~ me(w, truth=true) * z",
        {"validation": validation_table(), "family": "poisson", "method": "projection"} | COUNTS,
    ),
    "little signal": ("cases ~ me(w, var=1.15)", {"family": "poisson", "cluster": "id"}),
    "separation": ("ill ~ I(x > 1.7) + z", LOGISTIC | {"cluster": "id"}),
    "corrected strata": (
        "Surv(wait, died) ~ me(w, again) + z + strata(area)",
        {"method": "rc", "weights": "weight", "weight_type": "prior"},
    ),
    "slopes in strata": ("Surv(stop, died) ~ x:strata(area) + strata(area)", {"ties": "breslow"}),
    "surveyed risks": ("Surv(stop, died) ~ me(w, var=0.25) + z", SURVEY | {"cluster": "unit"}),
    "risks by jackknife": (
        "Surv(stop, died) ~ me(w, again) + z",
        {"cluster": "id", "cov_type": "HC3"},
    ),
    "exchangeable": ("ill ~ x + z", LOGISTIC | COUNTS | {"cluster": "id", "corr": "exchangeable"}),
    "irregular times": ("y ~ x + z", {"cluster": "id", "time": "day", "corr": "ar1"}),
    "unstructured": ("y ~ x + z", {"cluster": "id", "time": "visit", "corr": "unstructured"}),
    "fixed": (
        "y ~ x + z",
        {"cluster": "id", "time": "visit", "corr": (np.eye(4) + 1) / 2, "cov_type": "model"},
    ),
    "fresh readings": ("y ~ me(rounded, var=0.25) + z", {"cluster": "id", "corr": "exchangeable"}),
    "shared readings": (
        "ill ~ me(shared, var=0.25) + z",
        LOGISTIC | {"cluster": "id", "corr": "exchangeable", "method": "rc"},
    ),
    "set aside": (
        "ill ~ me(w, var=0.25) + z",
        LOGISTIC | {"cluster": "id", "corr": "exchangeable", "method": "rc"},
    ),
    "weighted clusters": (
        "y ~ x + z",
        {"cluster": "id", "corr": "exchangeable", "weights": "weight", "weight_type": "sampling"},
    ),
}


@pytest.fixture
def given_to_fit(monkeypatch):
    """Run even a short study as a long one is run, and list the replicates that `fit` had to do."""
    monkeypatch.setattr(two_passes, "ROWS_THAT_REPAY", 0)
    monkeypatch.setattr(covariance, "MANY_MEMBERS", 2)
    members = []
    replace = fitter._with_some_replaced

    def noting(fits, chosen, alone):
        members.extend(chosen)
        return replace(fits, chosen, alone)

    monkeypatch.setattr(fitter, "_with_some_replaced", noting)
    return members


def study_and_fits(formula, options, reps):
    """Return a study, and what `fit` gives for each replicate: a `Fit`, or else its error."""
    fits = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mj.MejaxWarning)
        for replicate in range(reps):
            data = replicate_data(mj.designs.Custom(sample=sample, truth=0.0), 0, ROWS, replicate)
            try:
                fits.append(mj.fit(formula, data, **options))
            except (mj.InputError, mj.FitError) as error:
                fits.append(error)
        size = next(len(fit.params) for fit in fits if isinstance(fit, mj.Fit))
        design = mj.designs.Custom(sample=sample, truth=np.zeros(size))
        methods = {"it": mj.FormulaEstimator(formula, **options)}
        return mj.simulate(design, methods, ROWS, reps, workers=1), fits


def require_same(study, fits):
    assert [status == 0 for status in study.status["it"]] == [isinstance(f, mj.Fit) for f in fits]
    uppers = study.table()["upper"].to_numpy().reshape(len(fits), -1)
    for params, se, upper, fit in zip(
        study.params["it"], study.se["it"], uppers, fits, strict=True
    ):
        if isinstance(fit, mj.Fit):
            assert (abs(params - fit.params) / fit.bse).max() < 1e-6
            assert abs(se / fit.bse - 1).max() < 1e-6
            assert (abs(upper - fit.conf_int()[1]) / fit.bse).max() < 1e-5


@pytest.mark.parametrize("name", MODELS | (MORE_MODELS if FUZZ else {}))
def test_each_replicate_is_what_fit_gives_and_comes_from_the_batch(name, given_to_fit):
    study, fits = study_and_fits(*(MODELS | MORE_MODELS)[name], reps=30 if FUZZ else 6)
    require_same(study, fits)
    assert "native" in study.backend
    assert len(given_to_fit) <= (study.status["it"] != 0).sum() + len(fits) // 20 < len(fits)


def test_a_correlation_that_must_be_shrunk_is_left_to_numpy_within_the_batch(
    given_to_fit, monkeypatch
):
    monkeypatch.setattr(correlations, "LARGEST", 0.5)  # which some of these data sets exceed
    _, options = MORE_MODELS["unstructured"]
    study, fits = study_and_fits("y ~ x", options, reps=6)
    require_same(study, fits)
    was_shrunk = [np.linalg.eigvalsh(fit.working_correlation)[0] < 0.06 for fit in fits]
    assert any(was_shrunk)
    assert not all(was_shrunk)
    assert not given_to_fit


def few_clusters(key, n):
    """About a third of these data sets have only one cluster, which `fit` refuses."""
    x, z, noise = random.normal(key, (3, n))
    return {"ill": x + noise > 0, "x": x, "z": z, "id": 1.0 * (z > 2.6)}


@pytest.mark.filterwarnings("ignore:With 2 clusters")
def test_many_refused_replicates_are_counted_and_said_once():
    design = mj.designs.Custom(sample=few_clusters, truth=np.zeros(3))
    formula, options = MODELS["clusters"]
    with pytest.warns(mj.MejaxWarning, match="many replicates are fitted one data set") as said:
        study = mj.simulate(design, {"it": mj.FormulaEstimator(formula, **options)}, ROWS, 60)
    assert sum("one data set" in str(warning.message) for warning in said) == 1
    assert study.backend == "native+one by one"
    has_two = np.array([study.data(i)["z"].max() > 2.6 for i in range(60)])
    assert study.status["it"].tolist() == np.where(has_two, 0, mj.Status.REFUSED).tolist()
    np.testing.assert_equal(pickle.loads(pickle.dumps(study)).params, study.params)


def test_a_study_that_cannot_be_batched_says_why_once():
    design = mj.designs.Custom(sample=few_clusters, truth=np.zeros(2))
    methods = {"it": mj.FormulaEstimator("z ~ cut(x, [-9, 0, 9])")}
    with pytest.warns(mj.MejaxWarning, match="one data set at a time.*cut") as said:
        study = mj.simulate(design, methods, [ROWS, ROWS + 1], 2)
    assert len(said) == 1
    assert study.backend == "one by one"
