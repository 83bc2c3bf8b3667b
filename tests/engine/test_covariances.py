"""`HAC`, `Bootstrap`, and an estimator's own clusters, covariance and degrees of freedom."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats
from statsmodels.stats.sandwich_covariance import S_hac_simple
from support import close, counts_design

import mejax as mj

ROWS = 60
RNG = np.random.default_rng(0)
SERIES = signal.lfilter([1], [1, -0.6], RNG.normal(size=(3, ROWS)))
DATA = {"x": SERIES[0], "z": SERIES[0] + SERIES[1], "y": 1 + 2 * SERIES[0] + SERIES[2]}
X = sm.add_constant(DATA["x"])
SITES = RNG.permutation(ROWS) // 5
WEIGHTS = RNG.uniform(0.5, 2, ROWS)
ZEROS = np.zeros(2)
BOOTSTRAP = mj.Bootstrap(40, seed=3)


def line(beta, row):
    x = jnp.array([1.0, row["x"]])
    return (row["y"] - x @ beta) * x


def moments(beta, row):
    return (row["y"] - beta[0] - beta[1] * row["x"]) * jnp.array([1.0, row["x"], row["z"]])


def mean(theta, value):
    return value - theta


def some_rows(rows):
    return {name: column[rows] for name, column in DATA.items()}


def by_every_way_in(psi, cov_type, **options):
    """Yield the fit of the same data by each way in."""

    def fit(data, options):
        return mj.estimate(psi, ZEROS, data, cov_type=cov_type, **options)

    yield fit(DATA, options)
    yield mj.Estimator(psi, ZEROS, cov_type=cov_type).fit(DATA, **options)
    both = {name: np.stack([column[::-1], column]) for name, column in DATA.items()}
    longer = some_rows(np.arange(ROWS + 9) % ROWS)
    lists = {name: [np.resize(value, ROWS + 9), value] for name, value in options.items()}
    for batch in (
        jax.jit(jax.vmap(fit, (0, None)))(both, options),
        mj.estimate_batch(psi, ZEROS, both, cov_type=cov_type, **options),
        mj.estimate_batch(psi, ZEROS, [longer, DATA], cov_type=cov_type, **lists),
    ):
        yield jax.tree.map(lambda field: np.asarray(field)[1], batch)


def two_step_gmm(data, meat_of):
    """Return the closed form of linear GMM and its covariance, for a meat of the rows' moments."""
    x = sm.add_constant(data["x"])
    z = np.column_stack([x, data["z"]])
    weight = np.eye(3)
    for _ in range(2):
        beta = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ data["y"])
        weight = np.linalg.inv(meat_of(z * (data["y"] - x @ beta)[:, None]))
    return beta, np.linalg.inv(x.T @ z @ weight @ z.T @ x)


# HAC


def newey_west(lags, weights=1.0):
    options = {"maxlags": lags, "use_correction": False}
    return sm.WLS(DATA["y"], X, weights).fit(cov_type="HAC", cov_kwds=options)


def test_hac_is_that_of_statsmodels_by_every_way_in():
    theirs = newey_west(4, WEIGHTS)
    for ours in by_every_way_in(line, mj.HAC(lags=4), weights=WEIGHTS):
        close(ours.cov, theirs.cov_params())
    found = mj.sandwich(line, theirs.params, DATA, weights=WEIGHTS, cov_type=mj.HAC(4))
    close(found, theirs.cov_params())


@given(st.integers(0, ROWS - 1))
@settings(max_examples=10, deadline=None, derandomize=True)
def test_hac_is_that_of_statsmodels_at_any_lag(lags):
    close(mj.estimate(line, ZEROS, DATA, cov_type=mj.HAC(lags)).cov, newey_west(lags).cov_params())


def test_hac_weights_gmm():
    beta, cov = two_step_gmm(DATA, lambda values: S_hac_simple(values, 3))
    found = mj.estimate(moments, ZEROS, DATA, cov_type=mj.HAC(3))
    close(found.params, beta)
    close(found.cov, cov)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": mj.HAC(3)},
        {"cov_type": BOOTSTRAP, "weights": np.arange(ROWS) % 4, "weight_type": "frequency"},
    ],
    ids=["HAC", "Bootstrap"],
)
def test_a_standard_error_has_a_derivative(options):
    """XLA takes the derivative and the host the differences, so the two must agree as well."""

    def se(y):
        return mj.estimate(mean, 0.0, y, **options).se

    y = DATA["y"]
    step = 1e-5 * DATA["z"]
    close(jax.jit(jax.grad(se))(y) @ step, (se(y + step) - se(y - step)) / 2, 1e-6)


# The bootstrap


def copies_of_rows(rows, cluster=None):
    """Return how often each resample holds each row, from the means of the rows' indicators."""
    found = mj.estimate(mean, np.zeros(rows), np.eye(rows), cluster=cluster, cov_type=BOOTSTRAP)
    return np.asarray(found.draws) * rows


def test_each_draw_is_the_fit_of_a_resample_by_every_way_in():
    first_rows = np.sort(np.unique(SITES, return_index=True)[1])
    copies = np.zeros((BOOTSTRAP.reps, 12))
    copies[:, SITES[first_rows]] = copies_of_rows(12)  # a resample of 12 clusters is one of 12 rows
    close(copies, copies.round(), atol=1e-9)
    close(copies.sum(axis=1), 12)
    weights = copies.round()[:, SITES] * WEIGHTS
    expected = np.array([np.polyfit(DATA["x"], DATA["y"], 1, w=w**0.5)[::-1] for w in weights])
    for found in by_every_way_in(line, BOOTSTRAP, cluster=SITES, weights=WEIGHTS):
        close(found.draws, expected)
        close(found.cov, np.cov(expected.T))
        close(found.conf_int(0.1), np.quantile(expected, [0.05, 0.95], axis=0))
    close(found.table(0.1)[["lower", "upper"]].T, np.quantile(expected, [0.05, 0.95], axis=0))


def test_each_resample_of_gmm_has_its_own_weight_matrix():
    found = mj.estimate(moments, ZEROS, some_rows(slice(12)), cov_type=BOOTSTRAP)
    copies = copies_of_rows(12).round().astype(int)
    for draw, each in zip(found.draws[:5], copies, strict=False):
        resample = some_rows(np.arange(12).repeat(each))
        close(draw, two_step_gmm(resample, lambda values: values.T @ values)[0], 1e-6)


def test_the_bootstrap_of_a_mean_has_its_known_variance():
    found = mj.estimate(mean, 0.0, DATA["y"], cov_type=mj.Bootstrap(20_000))
    close(found.se, DATA["y"].std() / ROWS**0.5, 4 / (2 * 20_000) ** 0.5)
    other = mj.estimate(mean, 0.0, DATA["y"], cov_type=mj.Bootstrap(20_000, seed=1))
    assert abs(np.corrcoef(found.draws, other.draws)[0, 1]) < 4 / 20_000**0.5


def test_frequencies_give_the_resamples_of_the_expanded_table():
    copies = np.arange(ROWS) % 4
    options = {"weights": copies, "weight_type": "frequency"}
    found = mj.estimate(mean, 0.0, DATA["y"], cov_type=BOOTSTRAP, **options)
    close(found.draws, mj.estimate(mean, 0.0, DATA["y"].repeat(copies), cov_type=BOOTSTRAP).draws)


def test_frequencies_too_large_to_resample_are_refused():
    counts = np.full(ROWS, 1e9)
    options = {"weight_type": "frequency", "cov_type": BOOTSTRAP}
    for fit in (
        lambda: mj.estimate(line, ZEROS, DATA, weights=counts, **options),
        lambda: mj.estimate_batch(line, ZEROS, [DATA], weights=[counts], **options),
        lambda: mj.Estimator(line, ZEROS).fit(DATA, weights=counts, **options),
    ):
        with pytest.raises(mj.InputError, match="count 60,000,000,000 observations"):
            fit()
    jitted = jax.jit(lambda weights: mj.estimate(line, ZEROS, DATA, weights=weights, **options))
    assert jitted(counts).status == mj.Status.NO_RESAMPLES
    assert mj.estimate(line, ZEROS, DATA, weights=counts, cluster=SITES, **options).status == 0


def test_a_function_that_is_undefined_in_many_resamples_is_warned_of():
    values = DATA["y"] - DATA["y"].mean() + 0.01
    alone = mj.estimate(mean, 0.0, values, cov_type=BOOTSTRAP)
    with pytest.warns(mj.MejaxWarning, match=f"{(alone.draws < 0).sum()} of the 40 bootstrap"):
        alone.transform(jnp.log)
    batch = mj.estimate_batch(mean, 0.0, [values, values + 100], cov_type=BOOTSTRAP)
    with pytest.warns(mj.MejaxWarning, match="for some data sets"):
        batch.transform(jnp.log)


def test_failed_resamples_are_counted_and_left_out():
    data = some_rows(slice(12)) | {"x": np.eye(12)[0]}  # without the first row there is no slope
    lacks_it = copies_of_rows(12)[:, 0] < 0.5
    with pytest.warns(mj.MejaxWarning, match=f"{lacks_it.sum()} of the 40 bootstrap fits failed"):
        found = mj.estimate(line, ZEROS, data, cov_type=BOOTSTRAP)
    assert found.failed_resamples == lacks_it.sum()
    kept = np.asarray(found.draws)[~lacks_it]
    close(found.cov, np.cov(kept.T))
    close(found.conf_int(), np.quantile(kept, [0.025, 0.975], axis=0))


def test_a_fit_with_no_resamples_fails():
    def cell_means(theta, row):
        return row * (1 - theta)

    found = mj.estimate(cell_means, np.zeros(12), np.eye(12), cov_type=BOOTSTRAP)
    assert found.status == mj.Status.NO_RESAMPLES
    assert np.isnan(found.params).all()


def test_a_function_of_the_parameters_is_applied_to_each_resample():
    def ratio(beta):
        return beta[0] / beta[1]

    whole = mj.estimate(line, ZEROS, DATA, cov_type=BOOTSTRAP)
    expected = ratio(np.asarray(whole.draws).T)
    reported = mj.Estimator(line, ZEROS, report=ratio, cov_type=BOOTSTRAP).fit(DATA)
    for found in (whole.transform(ratio), reported):
        close(found.se, expected.std(ddof=1))
        close(found.conf_int(), np.quantile(expected, [0.025, 0.975]))


def test_a_built_in_method_can_be_resampled():
    design = counts_design()
    estimator = design.estimator("cs")
    data = design.sample(0, 2000)
    close(estimator.fit(data, cov_type=mj.Bootstrap(400)).se, estimator.fit(data).se, 0.25)


# An estimator's own


def test_an_estimator_has_its_own_clusters_and_t_interval():
    frame = pd.DataFrame(DATA | {"site": [f"site {site}" for site in SITES]})
    found = mj.Estimator(line, ZEROS, cluster="site", df=11).fit(frame)
    options = {"groups": SITES, "use_correction": False}
    theirs = sm.OLS(DATA["y"], X).fit(cov_type="cluster", cov_kwds=options, use_t=True)
    close(np.transpose(found.conf_int()), theirs.conf_int())
    close(found.table()["p_value"], theirs.pvalues)


def sites_sample(key, n):
    x, error, effects = jax.random.normal(key, (3, n))
    site = jnp.arange(n) // 5
    y = 1 + 2 * x + error + effects[site]
    return {"x": x, "z": effects[::-1], "y": y, "site": 100.5 - site}


SITES_DESIGN = mj.designs.Custom(sample=sites_sample, truth=[1.0, 2.0])
SIDE_BY_SIDE = {
    "jackknife": mj.Estimator(line, ZEROS, cluster="site", cov_type="HC3", df=11),
    "bootstrap": mj.Estimator(line, ZEROS, cluster="site", cov_type=BOOTSTRAP),
    "the study's": mj.Estimator(line, ZEROS),
}


def test_a_study_by_xla_has_the_host_s_resamples_of_clusters():
    estimator = SIDE_BY_SIDE["bootstrap"]
    study = mj.simulate(SITES_DESIGN, {"it": estimator}, n=ROWS, reps=2, backend="xla")
    close(study.se["it"][1], estimator.fit(study.data(1)).se)


def test_each_method_of_a_study_has_its_own_covariance(tmp_path):
    options = {"n": ROWS, "cov_type": mj.HAC(2), "out": tmp_path}
    study = mj.simulate(SITES_DESIGN, SIDE_BY_SIDE, reps=40, **options)
    for name, estimator in SIDE_BY_SIDE.items():
        expected = estimator.fit(study.data(37), cov_type=estimator.cov_type or mj.HAC(2))
        close(study.se[name][37], expected.se)
    with pytest.raises(mj.InputError, match="cov_type"):
        mj.simulate(SITES_DESIGN, SIDE_BY_SIDE, reps=40, **options | {"cov_type": mj.HAC(3)})


def test_a_corrected_formula_keeps_its_own_covariance_in_a_study_of_likelihoods():
    design = mj.designs.Custom(sample=sites_sample, truth={"Intercept": 1.0})
    method = mj.FormulaEstimator("y ~ me(x, var=0.1)", cov_type="HC0")
    study = mj.simulate(design, {"it": method}, n=ROWS, reps=2, cov_type="model")
    close(study.se["it"][1], method.fit(study.data(1)).se[0])


def test_a_study_s_coverage_is_that_of_each_method_s_own_interval():
    methods = SIDE_BY_SIDE | {"gmm": mj.Estimator(moments, ZEROS)}
    study = mj.simulate(SITES_DESIGN, methods, n=ROWS, reps=40)
    summary = study.summary().set_index("method")
    for name in ("jackknife", "bootstrap"):
        limits = np.array([methods[name].fit(study.data(i)).conf_int() for i in range(40)])
        close(summary.loc[name, "width"], (limits[:, 1] - limits[:, 0]).mean(axis=0))
        covers = (limits[:, 0] <= [1, 2]) & (limits[:, 1] >= [1, 2])
        close(summary.loc[name, "coverage"], covers.mean(axis=0))
    j_stat = mj.estimate(moments, ZEROS, study.data(7)).j_stat
    close(study.statistics["gmm"]["j_pvalue"][7], stats.chi2.sf(j_stat, 1), 1e-6)


def fit_with(cov_type, **options):
    return mj.estimate(line, ZEROS, DATA, cov_type=cov_type, **options)


BAD_INPUT = {
    "lags must be a whole number from 0": lambda: mj.HAC(lags=-1),
    "fewer than the 60 rows": lambda: fit_with(mj.HAC(ROWS)),
    "HAC.*cannot have cluster=": lambda: fit_with(mj.HAC(1), cluster=SITES),
    "HAC.*frequency": lambda: fit_with(mj.HAC(1), weights=SITES, weight_type="frequency"),
    r"mejax.HAC\(lags=4\)": lambda: fit_with("HAC"),
    r"mejax.Bootstrap\(500\)": lambda: fit_with(mj.Bootstrap),
    "reps must be a whole number from 2": lambda: mj.Bootstrap(1),
    "sandwich solves nothing": lambda: mj.sandwich(line, ZEROS, DATA, cov_type=BOOTSTRAP),
    "cluster column 'site'": lambda: mj.Estimator(line, ZEROS, cluster="site").fit(DATA),
    "cluster column 'sites'. Did you mean 'site'": lambda: mj.simulate(
        SITES_DESIGN, {"it": mj.Estimator(line, ZEROS, cluster="sites")}, n=ROWS, reps=2
    ),
    "the name of a column": lambda: mj.Estimator(line, ZEROS, cluster=SITES),
    "one series": lambda: mj.Estimator(line, ZEROS, cluster="site", cov_type=mj.HAC(1)),
    "df must be a positive number": lambda: mj.Estimator(line, ZEROS, df=0),
    "percentile intervals": lambda: mj.Estimator(line, ZEROS, df=5).fit(DATA, cov_type=BOOTSTRAP),
    "is for an Estimator": lambda: mj.FormulaEstimator("y ~ x").fit(DATA, cov_type=mj.HAC(1)),
}


@pytest.mark.parametrize("words", BAD_INPUT)
def test_bad_input_is_named(words):
    with pytest.raises(mj.InputError, match=words):
        BAD_INPUT[words]()
