"""What is learnt from a table: with its weights, of a true covariate, and from a second table."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, table

import mejax as mj
from mejax.formula.inputs import read_inputs, start_reading
from mejax.formula.roles import Roles
from mejax.scores.families import FAMILIES

FRAME = table()
COUNTED = {"weights": "weight", "weight_type": "frequency"}


def read(formula, data, context=None, **options):
    roles = Roles(**options)
    recipe, scope = start_reading(formula, data, roles, context)
    return read_inputs(recipe, scope, FAMILIES["gaussian"], roles)[0]


@pytest.mark.parametrize(
    "term",
    [
        "I((x - mean(x)) / std(x, ddof=1) + median(x) + max(x))",
        "scale(x) + center(z) + standardize(years) + scale(size, center=False)",
        "poly(x, 3)",
        "bs(x, df=6) + ns(z, df=4)",
        "cr(x, df=4, constraints='center') + cc(z, df=3, constraints='center')",
        "cut(x, 3) + cut(z, c(-Inf, quantile(z, c(0.3, 0.6)), Inf))",
        "scale(me(w, w2)) + standardize(me(w3, reliability=0.8))",
        "scale(me(w, truth=x))",
    ],
)
@pytest.mark.filterwarnings("ignore:The readings")  # copies make chance look like a difference
@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_frequency_weights_give_the_columns_of_the_expanded_table(term, seed):
    counts = np.random.default_rng(seed).integers(0, 3, 400) * np.where(FRAME["z"] > 0, 4, 1)
    rows = FRAME.assign(weight=counts)
    counted = read(f"y ~ {term}", rows, **COUNTED).covariates
    expanded = read(f"y ~ {term}", rows.loc[rows.index.repeat(counts)]).covariates
    close(np.repeat(counted.x, counts[counts > 0], axis=0), expanded.x, atol=1e-10)
    close(np.repeat(counted.recorded, counts[counts > 0], axis=0), expanded.recorded, atol=1e-10)


def test_a_partner_is_split_at_the_median_of_the_observations():
    rows = FRAME.assign(weight=np.where(FRAME["z"] > 0, 5, 1))
    groups = read("y ~ me(w, var=0.25) * z", rows, **COUNTED).partners["z"]
    assert list(groups == "high") == list(rows["z"] > np.median(rows["z"].repeat(rows["weight"])))


def spread_in(term, rows=FRAME, **options):
    """The standard deviation by which a term divides w."""
    recorded = read(f"y ~ {term}", rows, **options).covariates.recorded[:, -1]
    return np.ptp(rows["w"]) / np.ptp(recorded)


@pytest.mark.parametrize(
    ("term", "variance"),
    [
        ("standardize(me(w, var=0.25))", FRAME["w"].var(ddof=0) - 0.25),
        ("I(me(w, sd=0.5) / std(w))", FRAME["w"].var(ddof=0) - 0.25),
        ("standardize(me(w, law=Laplace(sd=0.5)))", FRAME["w"].var(ddof=0) - 0.25),
        ("standardize(me(w, sd=0.5, berkson=True))", FRAME["w"].var(ddof=0) + 0.25),
        ("scale(me(w, reliability=0.8))", 0.8 * FRAME["w"].var()),
        ("scale(me(w, truth=x))", FRAME["x"].var()),
    ],
)
def test_a_noisy_term_is_scaled_by_the_spread_of_its_true_value(term, variance):
    close(spread_in(term) ** 2, variance)


def test_sampling_weights_enter_the_true_scale_and_precisions_do_not():
    term = "standardize(me(w, var=0.25))"
    weighted = np.cov(FRAME["w"], aweights=FRAME["size"], bias=True)
    close(spread_in(term, weights="size", weight_type="sampling") ** 2, weighted - 0.25)
    close(spread_in(term, weights="size") ** 2, FRAME["w"].var(ddof=0) - 0.25)


def test_the_true_scale_may_come_from_a_validation_table():
    found = spread_in("scale(me(w, truth=x))", FRAME.drop(columns="x"), validation=FRAME)
    close(found, FRAME["x"].std())


def test_the_effect_for_each_standard_deviation_is_that_of_the_true_covariate(rng):
    x = 2 * rng.normal(size=20_000)
    a, b, y = x + rng.normal(0, 2, (3, 20_000))
    fit = mj.fit("y ~ scale(me(a, b))", {"y": y, "a": a, "b": b})
    assert abs(fit.params.iloc[1] - 2) < 0.08  # the readings' scale would give 2.45
    assert "taken as fixed" in " ".join(str(fit).split())


@pytest.mark.parametrize(
    "term", ["scale(me(w, instrument=w2))", "scale(exp(me(w, var=0.25)))", "scale(me(w, var=9))"]
)
def test_a_true_scale_that_cannot_be_known_is_refused(term):
    with pytest.raises(mj.InputError, match=r"scale\(.*standard deviation of .* true value"):
        mj.fit(f"y ~ {term}", FRAME)


def test_a_column_in_two_noisy_terms_needs_their_errors_to_be_correlated():
    rows = FRAME.assign(v=FRAME["z"] + FRAME["w3"] - FRAME["x"], v2=FRAME["z"])
    formula = "y ~ me(w - v, w2 - v2, name='gap') + me(w, w2)"
    with pytest.warns(mj.MejaxWarning, match="made from the same w, w2"):
        mj.fit(formula, rows)
    joint = mj.fit(formula, rows, error_cov="replicates")
    apart = mj.fit("y ~ me(v, v2) + me(w, w2)", rows, error_cov="replicates")
    close(joint.params["gap"], -apart.params["v"])


def test_the_name_of_a_polynomial_stands_for_all_its_powers():
    fit = mj.fit("y ~ me(w, var=0.25, degree=2)", FRAME)
    slopes = fit.params.iloc[1:]
    statistic = slopes @ np.linalg.solve(fit.cov_params().iloc[1:, 1:], slopes)
    close(fit.wald_test("w")[["statistic", "df"]], [statistic, 2])
    close(fit.wald_test("w^2")["statistic"], fit.tvalues["w^2"] ** 2)
    by_term = read("y ~ me(w, var=0.25, degree=2) * z", FRAME).recipe.coefficients_by_term()
    assert by_term["w:z"] == ["w:z", "w^2:z"]


@pytest.mark.parametrize("weight_type", ["prior", "frequency"])
def test_the_inputs_share_no_memory_with_the_caller(weight_type):
    rows = FRAME.astype({"weight": float, "visit": float})
    context = {"basis": FRAME[["z", "years"]].to_numpy(), "noise": np.full(400, 0.25)}
    formula = "y ~ me(w, var=noise) + me(w2, truth=x) + basis + offset(size)"
    inputs = read(formula, rows, context, weights="weight", weight_type=weight_type, time="visit")
    kept = [
        inputs.y,
        inputs.time.to_numpy(),
        inputs.rows.counts,
        inputs.rows.precisions,
        inputs.covariates,
        [term.observed for term in inputs.terms],
        inputs.recipe.memory.context,
    ]
    theirs = [*context.values(), *(column.to_numpy() for _, column in rows.items())]
    for array in jax.tree.leaves(kept):
        assert not any(np.shares_memory(array, original) for original in theirs)


CHECKED = pd.DataFrame(
    {
        "w": [0.0, 1, 2, 3, 4, 5],
        "x": [0.5, 1, np.nan, 2, 4, 6],
        "weight": [1, 2, 3, 0, np.nan, 4],
        "id": ["b", "b", "a", "c", "c", "d"],
        "p": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
    }
)
MAIN = FRAME.drop(columns="x")


def test_a_validation_table_has_its_own_weights_clusters_and_chances():
    formula = "y ~ me(w, truth=x, degree=2)"
    inputs = read(formula, MAIN, validation=CHECKED, cluster="id", sampled="p", **COUNTED)
    rows = inputs.terms[0].elsewhere_rows
    close(rows.counts, [1, 2, 3, 4])
    close(rows.cluster, [1, 1, 0, 2])
    close(rows.chances, [0.1, 0.2, 0.3, 0.6])
    close(inputs.validation.recorded[:, 1], [0, 1, 4, 25])
    assert inputs.rows.chances is None


def test_what_is_assumed_of_a_validation_table_is_said():
    formula = "y ~ me(w, truth=x)"
    bare = CHECKED[["w", "x"]]
    assert "taken as independent" in read(formula, MAIN, validation=bare, cluster="id").notes[0]
    with pytest.warns(mj.MejaxWarning, match="counts once"):
        read(formula, MAIN, validation=bare, **COUNTED)
    with pytest.warns(mj.MejaxWarning, match="equal chances"):
        read(formula, MAIN.assign(p=0.5), validation=bare, sampled="p")
    with pytest.warns(mj.MejaxWarning, match="only one cluster"):
        read(formula, MAIN, validation=bare.assign(id=1), cluster="id")
    with pytest.raises(mj.InputError, match="Unknown column 'p'"):
        read(formula, MAIN, validation=bare, sampled="p")
