import numpy as np
import pytest
import statsmodels.api as sm
from support import close, same_fit, table

import mejax as mj

FRAME = table()
CASES = [
    *(("y", "gaussian", m) for m in ("cs", "qs", "ss", "rc", "simex")),
    *(("count", "poisson", m) for m in ("cs", "qs", "ss", "cpn", "rc", "simex")),
    ("event", "binomial", "conditional"),
    ("size", "gamma", "rc"),
]
each_method = pytest.mark.parametrize(("response", "family", "method"), CASES)


@each_method
def test_no_error_gives_the_naive_fit(response, family, method):
    options = {"family": family, "link": "log" if family == "gamma" else None}
    fit = mj.fit(f"{response} ~ me(w, var=0) + z", FRAME, method=method, **options)
    close(
        fit.params,
        mj.fit(f"{response} ~ w + z", FRAME, **options).params,
        1e-8 if family == "gamma" else 1e-12,
    )
    assert (fit.params == fit.naive.params).all()


@each_method
def test_weights_offsets_and_clusters_are_honoured(response, family, method):
    options = {
        "family": family,
        "link": "log" if family == "gamma" else None,
        "method": method,
        "cluster": "id",
    }
    fit = mj.fit(
        f"{response} ~ me(w, var=0.25) + z + offset(0.3 * z)", FRAME, weights="weight", **options
    )
    copies = mj.fit(
        f"{response} ~ me(w, var=0.25) + z",
        FRAME.loc[FRAME.index.repeat(FRAME["weight"])],
        **options,
    )
    close([fit.params + np.array([0, 0, 0.3]), fit.bse], [copies.params, copies.bse], 1e-6)


def test_every_spelling_of_a_known_error_agrees():
    base = mj.fit("y ~ me(w, var=0.25) + z", FRAME)
    for term in (
        "sd=0.5",
        "sd=s",
        "var=s**2",
        "law=Normal(sd=0.5)",
        "law=Laplace(var=0.25)",
        "var=v",
    ):
        same_fit(mj.fit(f"y ~ me(w, {term}) + z", FRAME.assign(s=0.5), context={"v": 0.25}), base)
    same_fit(mj.fit("y ~ me(w + 1, law=Normal(mean=1, sd=0.5)) + z", FRAME), base)


@pytest.mark.parametrize("right", ["0 + me(w, var=0.25)", "0 + group + me(w, var=0.25)"])
def test_without_an_intercept(right):
    x = np.column_stack([*(FRAME["group"] == g for g in "abc" * ("group" in right)), FRAME["w"]])
    moments = x.T @ x - np.diag(np.eye(x.shape[1])[-1]) * 0.25 * len(x)
    close(mj.fit(f"y ~ {right}", FRAME).params, np.linalg.solve(moments, x.T @ FRAME["y"]))


def test_correlated_errors_from_readings_matched_by_position():
    rng = np.random.default_rng(1)
    frame = FRAME.assign(
        **{
            b: FRAME["z"] + 0.5 * (FRAME[a] - FRAME["x"]) + rng.normal(0, 0.2, 400)
            for a, b in (("w", "v"), ("w2", "v2"))
        }
    )
    first, second = frame[["w", "v"]].to_numpy(), frame[["w2", "v2"]].to_numpy()
    error, mean = (first - second).T @ (first - second) / 1600, (first + second) / 2
    cov = np.cov(np.column_stack([mean, frame["y"]]).T, bias=True)
    close(
        mj.fit("y ~ me(w, w2) + me(v, v2)", frame, error_cov="replicates").params[1:],
        np.linalg.solve(cov[:2, :2] - error, cov[:2, 2]),
    )


def test_correlated_readings_whose_gaps_differ():
    """Of three readings of w and two of v, two pairs share their error: Cov = 2 σ / (3 × 2)."""
    rng = np.random.default_rng(2)
    v = FRAME[["z"]].to_numpy() + 0.8 * FRAME[["w", "w2"]].sub(FRAME["x"], axis=0).to_numpy()
    v, w = v + rng.normal(0, 0.2, v.shape), FRAME[["w", "w2", "w3"]].to_numpy()
    pair = np.cov(w[:, 0] - w[:, 1], v[:, 0] - v[:, 1], bias=True) / 2
    pair += np.outer(*[[np.mean(w[:, 0] - w[:, 1]), np.mean(v[:, 0] - v[:, 1])]] * 2) / 2
    error = [[w.var(axis=1, ddof=1).mean() / 3, pair[0, 1] / 3], [pair[0, 1] / 3, pair[1, 1] / 2]]
    cov = np.cov([w.mean(axis=1), v.mean(axis=1), FRAME["y"]], bias=True)
    frame = FRAME.assign(v=v[:, 0], v2=v[:, 1])
    close(
        mj.fit("y ~ me(w, w2, w3) + me(v, v2)", frame, error_cov="replicates").params[1:],
        np.linalg.solve(cov[:2, :2] - error, cov[:2, 2]),
    )


def test_a_cubic_in_blood_pressure_is_the_rescaled_cubic():
    base = mj.fit("y ~ me(w, var=0.1, degree=3)", FRAME, method="qs")
    fit = mj.fit("y ~ me(w, var=40, degree=3)", FRAME.assign(w=130 + 20 * FRAME["w"]), method="qs")
    assert list(fit.params.index) == ["Intercept", "w", "w^2", "w^3"]
    close(np.polyval(fit.params[::-1], [110, 150]), np.polyval(base.params[::-1], [-1, 1]))
    close(fit.curve([110, 150])["se"], base.curve([-1, 1])["se"])


def test_two_polynomials_with_correlated_errors_match_the_derived_score():
    import jax.numpy as jnp

    def psi(beta, row):
        x = jnp.array([1.0, row["w"], row["w"] ** 2, row["z"], row["z"] ** 2])
        return (row["y"] - x @ beta) * x

    cov = [[0.15, 0.05], [0.05, 0.1]]
    expected = mj.estimate(mj.corrected(psi, ["w", "z"], cov=cov, nodes=4), np.zeros(5), FRAME)
    fit = mj.fit("y ~ me(w, degree=2) + me(z, degree=2)", FRAME, error_cov=cov)
    close([fit.params, fit.bse], [expected.params, expected.se])


@pytest.mark.parametrize("method", ["cs", "cpn"])
def test_a_skewed_error_law_is_used(method):
    frame = table(200_000)
    frame["w"] = frame["x"] + np.random.default_rng(1).gamma(1, 0.7, len(frame))
    fit = mj.fit(
        "count ~ me(w, law=Gamma(shape=1, scale=0.7)) + z", frame, family="poisson", method=method
    )
    assert (abs(fit.params - [0.3, 0.5, -0.3]) < 4 * fit.bse).all() and fit.bse.max() < 0.01


def test_linear_simex_is_its_closed_form():
    slopes = [
        np.cov(FRAME["w"], FRAME["y"], bias=True)[0, 1] / (FRAME["w"].var(ddof=0) + extra * 0.25)
        for extra in np.arange(5) / 2
    ]
    fit = mj.fit("y ~ me(w, var=0.25)", FRAME, method="simex")
    close(fit.params["w"], np.polyval(np.polyfit(np.arange(5) / 2, slopes, 2), -1))
    assert "approximate" in str(fit)


def test_calibration_with_another_link_is_the_glm_on_shrunken_readings():
    shrunk = FRAME["w"].mean() + (1 - 0.25 / FRAME["w"].var(ddof=0)) * (
        FRAME["w"] - FRAME["w"].mean()
    )
    expected = sm.Probit(FRAME["event"], sm.add_constant(shrunk)).fit(disp=0)
    close(
        mj.fit(
            "event ~ me(w, var=0.25)", FRAME, family="binomial", link="probit", method="rc"
        ).params,
        expected.params,
    )


def test_the_summary_and_predictions_say_what_they_are():
    fit = mj.fit("y ~ me(w, w2, name='fibre') + z", FRAME)
    error = ((FRAME["w"] - FRAME["w2"]) ** 2).mean() / 4
    close(
        fit.errors.loc["fibre", ["error_var", "reliability"]],
        [error, 1 - error / ((FRAME["w"] + FRAME["w2"]) / 2).var(ddof=0)],
    )
    assert all(word in str(fit) for word in ("naive", "corrected score", "reliability"))
    true, noisy = (
        fit.predict({"fibre": [2.0], "z": [1.0]}, covariates=kind) for kind in (None, "noisy")
    )
    close([true[0], noisy[0]], [fit.params @ [1, 2, 1], fit.naive.params @ [1, 2, 1]])
    assert "true" in true.name and "noisy" in noisy.name
    close(fit.predict({"w": [1.0], "w2": [3.0], "z": [1.0]}), true)
    with pytest.raises(AttributeError, match="fit.naive"):
        fit.deviance  # noqa: B018


def test_doubtful_readings_give_warnings():
    with pytest.warns(mj.MejaxWarning, match="differ in mean"):
        mj.fit("y ~ me(w, w2 + 0.5)", FRAME)
    with pytest.warns(mj.MejaxWarning, match="reliability of w .* is only 0.050"):
        mj.fit("y ~ me(w, reliability=0.05)", FRAME)


@pytest.mark.parametrize(
    ("term", "method"),
    [
        ("w, var=0.2", "cs"),
        ("w, var=0.2", "qs"),
        ("w, law=Laplace(var=0.2)", "cs"),
        ("w, var=0.2", "simex"),
    ],
)
def test_sensitivity_is_the_refit_and_its_derivative(term, method):
    def refit(var):
        return mj.fit(
            f"count ~ me({term.replace('0.2', str(var))}) + z",
            FRAME,
            family="poisson",
            method=method,
            cluster="id",
        )

    rows = refit(0.2).sensitivity(var=[0, 0.3, 5]).table()
    close(rows["estimate"][:3], refit(0.2).naive.params)
    close(rows[["estimate", "se"]][3:6].T, [refit(0.3).params, refit(0.3).bse])
    close(rows["derivative"][3:6], (refit(0.3001).params - refit(0.2999).params) / 2e-4, 1e-5)
    assert (rows["status"][6:] == "no signal left").all() and rows["estimate"][6:].isna().all()


def test_sensitivity_over_reliabilities_and_for_replicates():
    fit = mj.fit("y ~ me(w, reliability=0.7)", FRAME)
    row = fit.sensitivity(reliability=[0.7]).table().iloc[1]
    close(
        [row["estimate"], row["se"], row["derivative"]],
        [fit.params["w"], fit.bse["w"], fit.params["w"] / (0.7 * FRAME["w"].var(ddof=0))],
    )
    fit = mj.fit("y ~ me(w, w2) + z", FRAME)
    close(fit.sensitivity(var=2 * fit.errors["error_var"].iloc[0]).table()["estimate"], fit.params)
    assert (fit.sensitivity().table()["status"] == "converged").all()


def test_the_bootstrap_agrees_with_the_sandwich():
    doubled = FRAME.assign(row=FRAME.index).loc[FRAME.index.repeat(2)]
    fit = mj.fit("count ~ me(w, w2) + z", doubled, family="poisson", cluster="row")
    by_cluster, by_row = fit.bootstrap(1500), fit.bootstrap(1500, by="row")
    close([by_cluster.bse, by_row.bse * 2**0.5], [fit.bse] * 2, 4 / np.sqrt(3000))
    assert (abs(by_cluster.conf_int() - fit.conf_int()).max(axis=1) < 0.4 * fit.bse).all()
    close(fit.bootstrap(50, workers=1).draws, by_cluster.draws[:50], 1e-9)


def test_failed_resamples_are_counted():
    with pytest.warns(mj.MejaxWarning):
        result = mj.fit("y ~ me(w, var=0.9)", FRAME[:40]).bootstrap(300)
    assert result.failed == result.draws["w"].isna().sum() > 5
