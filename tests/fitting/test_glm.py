import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import binom
from support import close, same_fit, table

import mejax as mj

FRAME = table()
F, L = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")


def theirs(formula, family, data=FRAME, **options):
    return smf.glm(formula, data, family=family, **options).fit(tol=1e-13, tol_criterion="params")


@pytest.mark.parametrize(
    ("response", "ours", "family"),
    [
        ("y", {}, F.Gaussian()),
        ("size", {"link": "log"}, F.Gaussian(L.Log())),
        ("count", {"family": "poisson"}, F.Poisson()),
        ("count", {"family": "poisson", "link": "sqrt"}, F.Poisson(L.Sqrt())),
        ("count", {"family": "negative_binomial", "theta": 2.0}, F.NegativeBinomial(alpha=0.5)),
        ("event", {"family": "binomial", "link": "cloglog"}, F.Binomial(L.CLogLog())),
        (
            "event",
            {"family": "binomial", "link": lambda eta: jax.numpy.arctan(eta) / np.pi + 0.5},
            F.Binomial(L.Cauchy()),
        ),
        ("years", {"family": "gamma"}, F.Gamma()),
        ("years", {"family": "inverse_gaussian"}, F.InverseGaussian()),
        (
            "size",
            {"family": mj.Quasi(variance=lambda mu: mu**1.5, link="log")},
            F.Tweedie(var_power=1.5),
        ),
    ],
)
def test_families_match_statsmodels(response, ours, family):
    formula = f"{response} ~ group + z"
    fit = mj.fit(formula, FRAME, weights="weight", **ours)
    expected = theirs(formula, family, var_weights=FRAME["weight"])
    assert list(fit.params.index) == list(expected.params.index)
    same_fit(fit, expected, 1e-6)
    for name in (
        "deviance",
        "null_deviance",
        "pearson_chi2",
        "scale",
        "fittedvalues",
        "resid_deviance",
        "resid_pearson",
    ):
        close(getattr(fit, name), getattr(expected, name), 1e-6, 1e-7)
    close(
        fit.resid_working,
        (FRAME[response] - expected.mu) * family.link.deriv(expected.mu),
        1e-6,
        1e-7,
    )


def test_offsets_prediction_and_ratios():
    fit = mj.fit("count ~ group * x + offset(log(years))", FRAME, family="poisson")
    expected = theirs("count ~ group * x", F.Poisson(), exposure=FRAME["years"])
    same_fit(fit, expected)
    close([fit.aic, fit.null_deviance], [expected.aic, expected.null_deviance])
    close(fit.rate_ratios()[["lower", "upper"]], np.exp(expected.conf_int()))
    close(fit.leverage, expected.get_hat_matrix_diag(), 1e-6)
    new = FRAME.query("group == 'c'").head(4)
    frame = expected.get_prediction(new, exposure=new["years"].to_numpy()).summary_frame()
    close(fit.predict(new.drop(columns="count"), interval="confidence"), frame, 1e-6)
    with pytest.raises(mj.InputError, match="logit"):
        fit.odds_ratios()


def test_transforms_are_remembered_for_new_rows():
    fit = mj.fit(
        "y ~ scale(x) + poly(z, 2) + bs(w, df=4) + I(years - mean(years)) + C(visit, Treatment(2))",
        FRAME,
    )
    new = FRAME.iloc[[5, 9, 3]].assign(x=[FRAME["x"][5], np.nan, FRAME["x"][3]])
    close(fit.predict(new), [fit.fittedvalues[5], np.nan, fit.fittedvalues[3]], equal_nan=True)
    assert "C(visit, Treatment(2))[T.0]" in fit.params


def test_a_prediction_interval_is_that_of_least_squares():
    expected = smf.ols("y ~ x", FRAME).fit().get_prediction(FRAME[:3]).conf_int(obs=True)
    close(
        mj.fit("y ~ x", FRAME).predict(FRAME[:3], interval="prediction")[["lower", "upper"]],
        expected,
    )


def test_binomial_responses_in_every_form():
    base = mj.fit("event ~ group", FRAME, family="binomial")
    for values in (
        FRAME["event"] == 1,
        FRAME["event"].map({0: "no", 1: "yes"}),
        (FRAME["event"] == 1).astype("boolean"),
    ):
        same_fit(mj.fit("event ~ group", FRAME.assign(event=values), family="binomial"), base)
    grouped = (
        FRAME.groupby("group", as_index=False)["event"]
        .agg(["sum", "size"])
        .rename(columns={"sum": "s", "size": "n"})
    )
    fit = mj.fit("s / n ~ group", grouped, family="binomial", weights="n")
    same_fit(fit, base)
    same_fit(mj.fit("cbind(s, n - s) ~ group", grouped, family="binomial"), base)
    close(fit.llf, np.log(binom.pmf(grouped["s"], grouped["n"], grouped["s"] / grouped["n"])).sum())


def test_nested_fits():
    small, large = (mj.fit(formula, FRAME) for formula in ("y ~ x", "y ~ x + group"))
    expected = smf.ols("y ~ x + group", FRAME).fit().compare_f_test(smf.ols("y ~ x", FRAME).fit())
    for result in (
        *(large.compare(small, test) for test in ("deviance", "wald", "score")),
        large.wald_test("group"),
    ):
        close(result[["statistic", "p_value", "df"]], expected)
    small, large = (
        mj.fit(formula, FRAME, family="poisson") for formula in ("count ~ x", "count ~ x + z")
    )
    null = theirs("count ~ x", F.Poisson())
    close(
        small.compare(large)["statistic"],
        null.deviance - theirs("count ~ x + z", F.Poisson()).deviance,
    )
    close(
        large.compare(small, "score")["statistic"],
        np.ravel(null.score_test(exog_extra=FRAME[["z"]].to_numpy(), observed=False)[0]),
    )
    with pytest.raises(mj.InputError, match="not nested"):
        large.compare(mj.fit("count ~ w", FRAME, family="poisson"))
    with pytest.raises(mj.InputError, match="differ in their rows"):
        large.compare(mj.fit("count ~ x", FRAME[1:], family="poisson"))


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 2020), (3600, 1.7e9), (1e9, 1.7e18)]
)
@pytest.mark.parametrize("formula", ["count ~ x + z", "count ~ me(x, var=v) + z"])
def test_units_and_offsets_give_the_rescaled_fit(formula, scale, shift):
    base = mj.fit(formula, FRAME, family="poisson", context={"v": 0.1})
    moved = FRAME.assign(x=FRAME["x"] * scale + shift, z=FRAME["z"] * scale - shift)
    fit = mj.fit(formula, moved, family="poisson", context={"v": 0.1 * scale**2})
    close([fit.params[1:] * scale, fit.bse[1:] * scale], [base.params[1:], base.bse[1:]], 1e-6)
    close(
        fit.predict(moved, interval="confidence"), base.predict(FRAME, interval="confidence"), 1e-6
    )


def test_saturated_models_fit():
    cells = pd.DataFrame({"a": list("xxyy"), "b": list("uvuv"), "n": [10, 10, 3, 41]})
    fit = mj.fit("n ~ a * b", cells, family="poisson")
    close(fit.fittedvalues, cells["n"])
    close(fit.bse.iloc[-1], np.sqrt((1 / cells["n"]).sum()))
    close(
        mj.fit(
            "p ~ a", {"p": [0.5, 0.5], "a": ["x", "y"]}, family="binomial", weights=[10, 20]
        ).params,
        0,
        atol=1e-12,
    )
    with pytest.warns(mj.MejaxWarning, match="saturated"):
        assert mj.fit("n ~ a * b", cells).bse.isna().all()


def test_a_start_outside_the_range_is_recovered():
    frame = FRAME.assign(count=np.random.default_rng(1).poisson(0.2 + 3 * (FRAME["years"] - 0.5)))
    same_fit(
        mj.fit("count ~ years", frame, family="poisson", link="identity"),
        theirs("count ~ years", F.Poisson(L.Identity()), frame),
        1e-6,
    )


def test_missing_values_are_dropped_once_and_counted():
    frame = FRAME.astype({"weight": "Int64", "id": "Int64"})
    for row, name in enumerate(["count", "x", "years", "weight", "id", "group"]):
        frame.loc[row, name] = None
    frame.loc[6, "weight"], frame.loc[7, "z"] = 0, None
    options = {"family": "poisson", "weights": "weight", "cluster": "id"}
    fit = mj.fit("count ~ x + group + offset(log(years))", frame, **options)
    same_fit(fit, mj.fit("count ~ x + group + offset(log(years))", FRAME[7:], **options))
    assert fit.nobs == 393 and "7 dropped" in str(fit) and fit.dropped["missing years"] == 1
    assert list(fit.resid_response.index) == list(range(7, 400))


def test_awkward_column_names():
    names = {
        "y": "yield",
        "x": "blood pressure",
        "z": "âge",
        "w": "Sepal.Length",
        "years": "class",
        "w2": "µg",
    }
    fit = mj.fit(
        "yield ~ `blood pressure` + I(âge^2 + 1) + exp(Sepal.Length) + log(class) "
        "+ me(µg, var=0.1)",
        FRAME.rename(columns=names),
    )
    same_fit(fit, mj.fit("y ~ x + I(z**2 + 1) + exp(w) + log(years) + me(w2, var=0.1)", FRAME))
    assert list(fit.params.index[1:]) == [
        "blood pressure",
        "I(âge ** 2 + 1)",
        "exp(Sepal.Length)",
        "log(class)",
        "µg",
    ]
    same_fit(
        mj.fit("y ~ .", FRAME[["x", "y", "z", "weight"]], weights="weight"),
        mj.fit("y ~ x + z", FRAME, weights="weight"),
    )


def test_text_is_never_markup():
    fit = mj.fit(
        "y ~ group", FRAME.replace({"b": "b<script>x</script>", "c": "z\x1b[31m[bold]$\\bad{$"})
    )
    assert "<script>" not in fit._repr_html_() and "&lt;script&gt;" in fit._repr_html_()
    assert "\x1b" not in str(fit) and "[bold]" in str(fit)
    assert fit.plot("coefficients")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z", {}),
        ("count ~ me(w, w2) + z", {"family": "poisson"}),
        ("event ~ x", {"family": "binomial", "cluster": "id"}),
    ],
)
def test_groups_are_fitted_as_if_alone(formula, options):
    frame = FRAME.assign(group=FRAME["group"].mask(FRAME.index < 1, "tiny"))
    with pytest.warns(mj.MejaxWarning, match="1 of the 4 groups"):
        result = mj.fit(formula, frame, by="group", **options).set_index("group")
    assert (result.loc["tiny", "status"] == "failed").all() and result.loc[
        "tiny", "estimate"
    ].isna().all()
    for name in "abc":
        alone = mj.fit(formula, frame[frame["group"] == name], **options).table()
        close(result.loc[name, list(alone)], alone, 1e-6)
