import numpy as np
import pandas as pd
import pytest
from support import close

import mejax as mj
from mejax import designs, laws
from mejax.scores import correlations, gee

X = laws.Normal(mean=[0.3, 0], cov=[[1, 0.4], [0.4, 1]])
ERROR = laws.Independent(laws.Normal(var=0.3), laws.Zero())
BETA = [0.2, 0.5, -0.3]


def assert_honest(study, slack=0.0):
    for row in study.summary(asymptotic=False).itertuples():
        assert abs(row.bias) < 4 * row.bias_mcse + 5 / row.n + slack, row
        assert abs(row.coverage - 0.95) < 4 * row.coverage_mcse + slack and not row.failed, row


@pytest.mark.parametrize(
    ("options", "methods"),
    [
        ({"info": "reliability"}, ["cs", "qs"]),
        ({"info": "row_sd", "family": "poisson"}, ["cs", "qs", "ss", "cpn"]),
        ({"readings": 3, "missing": 0.4, "family": "binomial"}, ["conditional"]),
        ({"readings": 2, "family": "poisson"}, ["cpn"]),
        ({"info": "validation"}, ["rc"]),
    ],
)
def test_each_kind_of_information_gives_honest_intervals(options, methods):
    assert_honest(mj.simulate(designs.GLM(BETA, X, ERROR, **options), methods, 2000, 1000))


@pytest.mark.parametrize(
    ("family", "link"),
    [
        ("gamma", "log"),
        ("inverse_gaussian", "log"),
        ("negative_binomial", None),
        ("binomial", "probit"),
    ],
)
def test_each_family_is_drawn_with_its_variance(family, link):
    study = mj.simulate(
        designs.GLM(BETA, X, family=family, link=link, dispersion=0.3), None, 2000, 1000
    )
    assert_honest(study)
    close(study.summary()["sd"], study.summary()["asymptotic_sd"], 4 / np.sqrt(2000))


def test_acm_covers_the_approximate_methods():
    design = designs.GLM(BETA, X, ERROR, family="binomial", readings=2)
    bias = {method: abs(mj.acm(design, method).limit[1] - 0.5) for method in design.methods}
    assert bias["conditional"] < 1e-8 < bias["rc"] < 0.01 and bias["simex"] < bias["naive"] / 8


def test_the_right_working_correlation_is_efficient_and_a_wrong_one_still_covers():
    settings = mj.read_study("gee")
    study = mj.simulate(
        **settings | {"design": settings["design"]["corr=exchangeable"], "reps": 1000}
    )
    assert_honest(study, 0.005)
    sd = study.summary().query("term == 'beta1'").set_index("method")["asymptotic_sd"]
    inverse = np.linalg.inv(0.3 * np.eye(4) + 0.7)
    close(
        sd[["independence", "exchangeable"]], (200 * np.array([4, np.trace(inverse)])) ** -0.5, 0.01
    )


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_the_copula_keeps_the_marginal_model(family):
    assert_honest(
        mj.simulate(designs.Longitudinal([0.3, 0.4], family=family, corr="ar1"), ["ar1"], 400, 500)
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: designs.Poisson([0, 1], X, ERROR), "beta has 2 values"),
        (lambda: designs.Poisson(BETA, X, laws.Normal(var=1)), "error has 1"),
        (lambda: designs.Polynomial(BETA, 1.0, ERROR), "must be a law"),
        (lambda: designs.Longitudinal(BETA, alpha=1.0), "alpha"),
        (lambda: designs.PartiallyLinear(error=laws.Gumbel()), "symmetric"),
        (lambda: designs.Custom(truth=1.0), "needs one function"),
    ],
)
def test_an_impossible_design_is_refused(make, words):
    with pytest.raises(mj.InputError, match=words):
        make()


@pytest.mark.parametrize("corr", ["exchangeable", "ar1", "unstructured"])
def test_the_design_s_gee_is_that_of_fit_but_for_n_minus_p(corr, monkeypatch):
    design = designs.Longitudinal([1, 0.5], alpha=0.7)
    study = mj.simulate(design, [corr], n=30, reps=1)
    data = study.data(0)
    subject, visit = np.indices(data["y"].shape).reshape(2, -1)
    table = pd.DataFrame(
        {"y": np.ravel(data["y"]), "x": np.ravel(data["x"]), "id": subject, "t": visit}
    )

    def working_that_loses_nothing(self, rows, place):
        scale = correlations.dispersion(rows.rr, 0, place) ** 0.5
        return correlations.CORRELATIONS[self.corr].estimated(rows.r / scale, 0, place, self.times)

    monkeypatch.setattr(gee.Gee, "working", working_that_loses_nothing)
    fit = mj.fit("y ~ x", table, cluster="id", time="t", corr=corr, cov_type="HC0")
    close(study.params[corr][0], fit.params, 1e-7)
    close(study.se[corr][0], fit.bse, 1e-7)


def test_a_design_with_validation_offers_projection():
    design = designs.GLM(BETA, X, ERROR, info="validation")
    study = mj.simulate(design, ["projection"], n=300, reps=1)
    data = {name: np.ravel(column) for name, column in study.data(0).items()}
    predictors = np.column_stack([np.ones(300), data["w"], data["z"]])
    seen = data["seen"] > 0
    predictors[:, 1] = predictors @ np.linalg.lstsq(predictors[seen], data["truth"][seen])[0]
    close(study.params["projection"][0], np.linalg.lstsq(predictors, data["y"])[0])
    with pytest.raises(mj.InputError, match="does not suit"):
        designs.GLM(BETA, X, ERROR).estimator("projection")


def test_a_cohort_has_the_methods_that_saved_studies_list():
    for readings in (1, 2):
        cohort = designs.Cox([0.5], laws.Normal(var=1), laws.Normal(var=0.3), readings=readings)
        assert cohort.methods == ("cs", "rc", "simex", "naive")
