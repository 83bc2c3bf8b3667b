from contextlib import nullcontext

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import close, same_fit, table

import mejax as mj

RNG = np.random.default_rng(0)
FULL = table().assign(y=lambda f: f["y"] + np.repeat(RNG.normal(size=100), 4))
GAPS = FULL[RNG.random(400) < 0.75]
FIXED = 0.6 ** abs(np.subtract.outer(range(4), range(4)))


def gee(frame, corr, formula="y ~ x + z", **options):
    return mj.fit(formula, frame, **{"cluster": "id", "time": "visit", "corr": corr} | options)


def by_hand(frame, matrix):
    """Weighted GLS with a dense matrix per cluster: estimates, sandwich and model errors."""
    blocks = []
    for _, g in frame.groupby("id"):
        root = np.sqrt(g["weight"].to_numpy())
        precision = np.linalg.inv(matrix[np.ix_(g["visit"], g["visit"])]) * np.outer(root, root)
        blocks.append(
            (np.column_stack([np.ones(len(g)), g["x"], g["z"]]), precision, g["y"].to_numpy())
        )
    bread = np.linalg.inv(sum(x.T @ p @ x for x, p, _ in blocks))
    beta = bread @ sum(x.T @ p @ y for x, p, y in blocks)
    return (
        beta,
        np.linalg.norm([bread @ x.T @ p @ (y - x @ beta) for x, p, y in blocks], axis=0),
        np.sqrt(np.diag(bread)),
    )


@pytest.mark.parametrize(
    "corr",
    ["exchangeable", "ar1", "unstructured", FIXED],
    ids=["exchangeable", "ar1", "unstructured", "fixed"],
)
def test_missed_visits_any_order_and_text_labels(corr):
    messy = GAPS.sample(frac=1, random_state=0).assign(
        id=lambda f: "p" + f["id"].astype(str),
        visit=lambda f: "week " + (4 * f["visit"] + 2).astype(str),
    )
    fit = gee(messy, corr, weights="weight")
    alpha, lag = fit.working_correlation, abs(np.subtract.outer(range(4), range(4)))
    beta, robust, model = by_hand(
        GAPS, alpha if np.ndim(alpha) else alpha ** (lag if corr == "ar1" else lag > 0)
    )
    close([fit.params, fit.bse], [beta, robust], 1e-6)
    close(gee(messy, corr, weights="weight", cov_type="model").bse, model * fit.scale**0.5, 1e-6)
    assert fit.resid_response.index.equals(messy.index)
    r = GAPS.assign(r=fit.resid_pearson).pivot(index="id", columns="visit", values="r").to_numpy()
    if isinstance(corr, str):
        marked = {
            "exchangeable": lag > 0,
            "ar1": lag == 1,
            "unstructured": np.outer([1, 0, 0, 0], [0, 0, 1, 0]) > 0,
        }[corr]
        products = (r[:, :, None] * r[:, None, :])[:, np.triu(marked)]
        close(
            alpha[0, 2] if np.ndim(alpha) else alpha,
            np.nansum(products) / (np.isfinite(products).sum() - 3) / fit.scale,
            1e-6,
        )


@pytest.mark.parametrize("structure", [sm.cov_struct.Independence, sm.cov_struct.Exchangeable])
def test_mancl_derouen_matches_statsmodels(structure):
    expected = smf.gee("y ~ x + z", "id", FULL, cov_struct=structure()).fit(
        cov_type="bias_reduced", ctol=1e-12
    )
    same_fit(gee(FULL, structure.__name__.lower(), cov_type="mancl_derouen"), expected, 1e-6)


def test_hc1_with_clusters_has_the_small_sample_factor():
    expected = smf.ols("y ~ x + z", FULL).fit(cov_type="cluster", cov_kwds={"groups": FULL["id"]})
    same_fit(mj.fit("y ~ x + z", FULL, cluster="id", cov_type="HC1"), expected)


def test_several_columns_name_a_cluster_and_duplicate_times_suit_exchangeable():
    split = FULL.assign(site=FULL["id"] // 10, person=FULL["id"] % 10, visit=1)
    same_fit(gee(split, "exchangeable", cluster=["site", "person"]), gee(FULL, "exchangeable"))


def test_irregular_times_recover_the_decay():
    times = np.sort(RNG.uniform(0, 4, (1500, 4)))
    y = np.linalg.cholesky(0.5 ** abs(times[:, :, None] - times[:, None])) @ RNG.normal(
        size=(1500, 4, 1)
    )
    fit = gee({"y": y.ravel(), "visit": times.ravel(), "id": np.arange(6000) // 4}, "ar1", "y ~ 1")
    assert abs(fit.working_correlation - 0.5 ** np.median(np.diff(times))) < 0.05


@pytest.mark.parametrize("corr", ["exchangeable", "ar1"])
def test_one_huge_cluster_among_small_ones(corr):
    frame = table(30_000).assign(id=lambda f: np.minimum(f["id"], 5000), visit=lambda f: f.index)
    frame["y"] += RNG.normal(size=5001)[frame["id"]]
    fit = gee(frame, corr)
    assert abs(fit.params["x"] - 0.5) < 4 * fit.bse["x"] < 0.05


@pytest.mark.parametrize("method", ["rc", "simex"])
def test_corrections_under_an_identity_matrix_are_the_cluster_robust_ones(method):
    options = {"formula": "count ~ me(w, w2) + z", "family": "poisson", "method": method}
    with pytest.warns(mj.MejaxWarning, match="not used") if method == "rc" else nullcontext():
        fit = gee(FULL, np.eye(4), **options)
    plain = gee(FULL, None, **options)
    close(fit.params, plain.params, 1e-6)
    close(fit.bse, plain.bse, 0.02)


def test_a_gee_is_corrected_and_resampled_by_cluster():
    fit = gee(FULL, "exchangeable", "y ~ me(w, var=0.25) + z")
    assert fit.method == "cs" and fit.params["w"] > 1.15 * fit.naive.params["w"]
    close(fit.bootstrap(300).bse, fit.bse, 4 / np.sqrt(600))
    close(fit.sensitivity(var=[0.25]).table()["estimate"], fit.params, 1e-6)
