"""A truth meets its own estimate, or the study is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from support import close

import mejax as mj
from mejax import designs
from mejax.designs.for_studies import form_of_truth, true_values
from mejax.engine.matching import match_vector


def draw(key):
    x, z, noise, u = jax.random.normal(key, (4,))
    return {"x": x, "z": z, "y": 1 + 2 * x + 3 * z + noise * jnp.exp(x / 2), "id": jnp.round(3 * u)}


def vector_score(beta, row):
    x = jnp.array([1.0, row["x"], row["z"]])
    return x * (row["y"] - x @ beta)


def leaves_as_vector(params):
    return jnp.array([params["one"], params["beta"], params["confounder"]])


def named_score(params, row):
    return vector_score(leaves_as_vector(params), row)


def nested_report(beta):
    return {"slopes": {"z": beta[2], "x": beta[1]}, "level": beta[0], "square": beta[1] ** 2}


START = {"one": 0.0, "beta": 0.0, "confounder": 0.0}
METHODS = {
    "vector": mj.Estimator(vector_score, jnp.zeros(3)),
    "named": mj.Estimator(named_score, START),
    "from data": mj.Estimator(named_score, lambda data: START | {"one": data["y"].mean()}),
    "report": mj.Estimator(vector_score, jnp.zeros(3), report=nested_report),
    "formula": mj.FormulaEstimator("y ~ z + x"),
    "one by one": mj.FormulaEstimator("y ~ z + x", cluster="id"),
}


def study_of(method, truth, terms=None, **options):
    design = designs.Custom(draw, truth, terms=terms)
    return mj.simulate(design, {"it": METHODS[method]}, n=200, reps=2, **options)


def least_squares(data, **options):
    columns = np.column_stack([np.ones(len(data["y"])), data["x"], data["z"]])
    return sm.OLS(np.array(data["y"]), columns).fit(**options)


@pytest.mark.parametrize(
    ("method", "truth", "terms", "backend"),
    [
        ("formula", {"Intercept": 1.0, "z": 3.0, "x": 2.0}, None, "auto"),
        ("formula", {"x": 2.0}, None, "auto"),
        ("formula", {"x": 2.0, "Intercept": 1.0}, None, "xla"),
        ("formula", [2.0, 3.0], ["x", "z"], "auto"),
        ("formula", [1.0, 3.0, 2.0], None, "auto"),
        ("formula", [1.0, 3.0, 2.0], ["Intercept", "second", "third"], "auto"),
        ("one by one", {"x": 2.0, "z": 3.0}, None, "auto"),
        ("vector", [1.0, 2.0, 3.0], ["beta1", "beta2", "beta3"], "auto"),
        ("vector", {"theta": [1.0, 2.0, 3.0]}, None, "auto"),
        ("vector", {"a": 1.0, "b": [2.0, 3.0]}, None, "auto"),
        ("named", [1.0, 2.0, 3.0], list(START), "auto"),
        ("named", 1.0, ["one"], "xla"),
        ("named", 2.0, ["the slope"], "auto"),
        ("from data", {"confounder": 3.0, "one": 1.0}, None, "auto"),
        ("report", {"slopes": {"z": 3.0}, "level": 1.0}, None, "auto"),
        ("report", [3.0, 2.0], ["slopes.z", "slopes.x"], "xla"),
    ],
)
def test_each_true_value_meets_its_own_estimate(method, truth, terms, backend):
    study = study_of(method, truth, terms, backend=backend)
    # The true coefficients are 1, 2 and 3, so a truth says which one it is.
    which = study.summary(asymptotic=False)["truth"].to_numpy(int) - 1
    close(study.params["it"][1], least_squares(study.data(1)).params[which])


@pytest.mark.parametrize(
    ("method", "truth", "terms", "words"),
    [
        ("vector", {"intercept": 1.0, "slope": 2.0, "confounder": 3.0}, None, "ambiguous"),
        ("vector", {"b": {"one": 1.0, "x": 2.0, "c": 3.0}}, None, "ambiguous"),
        ("named", [1.0, 2.0, 3.0], None, "ambiguous"),
        ("from data", [1.0, 2.0, 3.0], None, "ambiguous"),
        ("report", [3.0, 2.0, 1.0, 4.0], None, "ambiguous"),
        ("report", {"slopes": [3.0, 2.0]}, None, "ambiguous"),
        ("named", 1.0, ["ONE"], "set against"),
        ("formula", [1.0, 2.0, 3.0], ["constant", "x", "z"], "set against"),
        ("formula", {"w": 2.0}, None, "truth has 1"),
        ("one by one", [1.0, 2.0], None, "truth has 2"),
        ("vector", {"z": 3.0, "x": [1.0, 2.0]}, ["c", "a", "b"], "which true value"),
    ],
)
def test_an_ambiguous_truth_is_refused(method, truth, terms, words):
    with pytest.raises(mj.InputError, match=words):
        study_of(method, truth, terms)


def test_acm_and_check_match_by_name():
    design = designs.Custom(draw, {"square": 4.0, "slopes": {"z": 3.0}})
    # The noise has variance exp(x), so var(z's slope) = E exp(x), and var(x's) = E x² exp(x).
    variances = np.exp(0.5) * np.array([1, 16 * 2])
    report = mj.check(design, METHODS["report"], np.diag(variances), tol=0.02)
    assert report.ok
    assert report.unbiased
    close(report.acm.limit, [3, 4], 1e-2)
    close(report.acm.bias, [0, 2 * np.exp(0.5)], 0.05, 0.05)  # E b² = β² + var(b)
    with pytest.raises(mj.InputError, match="ambiguous"):
        mj.acm(designs.Custom(draw, [1.0, 2.0, 3.0]), METHODS["from data"])


@given(st.lists(st.text("abxZ:01", min_size=1), min_size=1, max_size=6, unique=True), st.data())
def test_any_subset_of_the_names_in_any_order_finds_its_estimates(names, data):
    chosen = data.draw(st.lists(st.sampled_from(names), min_size=1, unique=True))
    places = [float(names.index(name)) for name in chosen]
    as_dict = designs.Custom(draw, dict(zip(chosen, places, strict=True)))
    for design in (as_dict, designs.Custom(draw, places, terms=chosen)):
        match = match_vector(form_of_truth(design), len(names), tuple(names))
        assert list(match.positions) == list(true_values(design))


@pytest.mark.parametrize(("cov_type", "theirs"), [(None, "nonrobust"), ("HC0", "HC0")])
def test_a_formula_has_the_study_s_covariance_or_else_its_own(cov_type, theirs):
    study = study_of("formula", [1.0, 3.0, 2.0], cov_type=cov_type)
    close(study.se["it"][1], least_squares(study.data(1), cov_type=theirs).bse[[0, 2, 1]])


@pytest.mark.parametrize(
    ("saved", "other", "words"), [(None, "HC0", "leave out cov_type"), ("HC0", None, "pass that")]
)
def test_a_saved_formula_is_resumed_only_with_its_covariance(tmp_path, saved, other, words):
    first = study_of("formula", {"x": 2.0}, cov_type=saved, out=tmp_path)
    with pytest.raises(mj.InputError, match=words):
        study_of("formula", {"x": 2.0}, cov_type=other, out=tmp_path)
    close(study_of("formula", {"x": 2.0}, cov_type=saved, out=tmp_path).se["it"], first.se["it"])


def test_a_tuple_label_selects_its_condition():
    grid = {(a, 0.5): designs.Custom(draw, [a, 2.0, 3.0]) for a in (1, 2)}
    study = mj.simulate(grid, {"it": METHODS["vector"]}, n=200, reps=2)
    assert study.select((2, 0.5)).summary(asymptotic=False)["truth"][0] == 2


@pytest.mark.parametrize("args", [0.5, {"b": 0.5}, "ab"])
def test_args_that_are_no_tuple_are_refused(args):
    with pytest.raises(mj.InputError, match="args must be a tuple"):
        designs.Custom(draw, 1.0, args=args)
