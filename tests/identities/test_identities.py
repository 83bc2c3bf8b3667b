"""The identities, each on every model of one pool.

They share a file so that they share a process, in which each model is compiled once. With
MEJAX_FUZZ=20 the pool has sixty drawn models, and the costly identities run on all of them.
"""

import json
import os
import pickle
import re
from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pyarrow
import pyreadstat
import pytest
from click.testing import CliRunner
from hypothesis import Phase, assume, given, settings
from support import python

import mejax as mj
from identities import models
from identities.judge import differences, require_same
from identities.models import ANY_MODEL, DESIGNS, PINNED, Model
from identities.outputs import (
    CALLS,
    EXEMPT,
    Refusal,
    flattened,
    heard,
    matches,
    needs_arguments,
    offered,
    outputs,
    public_names,
    wording,
)
from identities.tables import VISITS, repeated
from mejax.cli import main

FUZZ = int(os.environ.get("MEJAX_FUZZ", "0"))
DRAWN = 3 * FUZZ or 2

# Resamples are drawn by position, so they differ when the rows do.
RESAMPLES = ["bootstrap"]
ROW_COUNTS = ["nobs", "df_resid", "dropped", "events", "confusion", "errors.validated_rows"]
SUMS_OVER_ROWS = ["deviance", "null_deviance", "pearson_chi2", "scale", "llf", "aic", "leverage"]
ESTIMATES = ["params", "*.estimate", "predict.new", "fit.refusal", "warnings"]
TESTS = ["*.p_value", "pvalues", "wald_test", "compare"]
RATIOS = ["odds_ratios", "rate_ratios", "hazard_ratios"]
BY_COEFFICIENT = [
    *("params", "bse", "cov_params", "conf_int", "table", "naive", "t_test"),
    *("bootstrap.params", "bootstrap.bse", "bootstrap.conf_int", "bootstrap.table"),
    *(f"sensitivity.table.{x}" for x in ("estimate", "se", "lower", "upper", "derivative")),
]
# What changes when the coefficients change their meaning. A note may name the least steady of them.
REPARAMETRISED = [
    *(name for name in BY_COEFFICIENT if name != "t_test"),
    *(*RATIOS, "tvalues", "pvalues", "sensitivity.table", "summary.notes"),
]


@cache
def drawn_models():
    """Return models from Hypothesis that `fit` accepts. There may be fewer than `DRAWN`."""
    found = []

    @settings(max_examples=400 * DRAWN, phases=[Phase.generate])
    @given(ANY_MODEL)
    def collect(model):
        # Hypothesis varies its examples a little at a time, and near copies would add little.
        if len(found) < DRAWN and all(is_unlike(model, other) for other in PINNED + found):
            assume(not isinstance(heard(model.case().fit)[0], Refusal))
            found.append(model)

    collect()
    return found


def is_unlike(model, other):
    return sum(a != b for a, b in zip(vars(model).values(), vars(other).values(), strict=True)) > 2


def for_models(applies=lambda model: True, *, in_ci=None):
    """Run a test on each model to which it applies. A costly one runs on `in_ci` unless fuzzing."""
    chosen = [(model, applies) for model in PINNED if applies(model)]
    chosen += [(number, applies) for number in range(DRAWN)]
    if in_ci is not None and not FUZZ:
        chosen = [(model, applies) for model in in_ci]
    names = [f"drawn-{x}" if isinstance(x, int) else str(x) for x, _ in chosen]
    return pytest.mark.parametrize("case", chosen, ids=names, indirect=True)


@pytest.fixture
def case(request):
    model, applies = request.param
    if isinstance(model, int):
        model = drawn_models()[model]
    if not applies(model):
        pytest.skip(f"The identity says nothing of {model}.")
    return model.case()


@cache
def original(model):
    return outputs(model.case())


def takes(*names):
    """Return whether a model's design has any of these arguments of `fit`, as a function."""
    return lambda model: any(name in DESIGNS[model.design] for name in names)


# Weights and copies


@for_models(lambda model: not takes("weights", "time")(model) and not model.is_smooth)
def test_frequency_weights_equal_the_expanded_table(case):
    weighted = case.with_options(weights="copies", weight_type="frequency")
    expanded = case.with_tables(lambda table: repeated(table, table["copies"]))
    require_same(
        "frequency weights equal the expanded table",
        weighted,
        outputs(weighted, skip=RESAMPLES),
        outputs(expanded, skip=RESAMPLES),
    )


def can_be_copied_within_clusters(model):
    # A working correlation is learnt from the rows, and these covariances count them.
    counts_rows = takes("corr")(model) or model.cov_type in ("model", "HC1")
    # Knots are quantiles, which are interpolated between rows as in R.
    return not counts_rows and not model.is_smooth and model.terms != "spline"


@for_models(can_be_copied_within_clusters)
def test_copies_of_a_row_within_its_cluster_add_nothing(case):
    case = replace(case, options={"cluster": "id"} | case.options)
    if case.model.outcome == "cox":  # Efron's rule takes the copies for tied events
        case = case.with_options(ties="breslow")
    require_same(
        "three copies of each row within its cluster equal the original",
        case,
        outputs(case.with_tables(lambda table: repeated(table, 3))),
        outputs(case),
        # Sentences quote the counts, and the default grid runs between interpolated quantiles.
        apart_from=[*ROW_COUNTS, *SUMS_OVER_ROWS, "*.numbers", "curve.default"],
    )


@for_models(takes("weight_type"))
@pytest.mark.parametrize("factor", [1e-3, 1e4])
def test_the_scale_of_sampling_weights_does_not_matter(case, factor):
    scaled = case.with_tables(lambda table: table.assign(weight=factor * table["weight"]))
    identity = f"sampling weights times {factor:g} equal the original"
    require_same(identity, case, outputs(scaled), original(case.model))


# Groups


def sentences(texts):
    """Return the set of sentences in some texts, without their numbers."""
    parts = [part for text in texts for part in wording(text).split(". ")]
    return {part.removesuffix(".") for part in parts if part}


def one_group(case, arm):
    """Return the case for one arm. A survey keeps the other rows, as incomplete ones."""
    inside = case.table["arm"] == arm
    if "weight_type" in case.options:
        return replace(case, table=case.table.assign(z=case.table["z"].where(inside)))
    return replace(case, table=case.table[inside])


# Every group has the whole table's columns, so its knots and levels are not its own.
@for_models(lambda model: not model.is_smooth and model.terms not in ("spline", "many_columns"))
def test_by_equals_a_separate_fit_of_each_group(case):
    together, said_of_all = heard(case.with_options(by="arm").fit)
    found = {}
    expected = {}
    for arm in range(3):
        name = f"arm {arm}"
        fit, said = heard(one_group(case, arm).fit)
        if isinstance(together, Refusal):
            found |= flattened(name, together)
            expected |= flattened(name, fit if isinstance(fit, Refusal) else "converged")
            continue
        rows = together[together["arm"] == arm].set_index("term")
        message = sentences(rows["message"])
        found |= flattened(f"{name}.status", rows["status"].iloc[0])
        if isinstance(fit, Refusal):
            expected |= flattened(f"{name}.status", "failed")
            doubts = sentences([fit.refusal.partition(": ")[2]])
            notes = sentences(said)
        else:
            table = fit.table().assign(nobs=fit.nobs)
            found |= flattened(name, rows[table.columns])
            expected |= flattened(name, table) | flattened(f"{name}.status", "converged")
            doubts = sentences(said)
            notes = sentences(fit.summary().notes)
        # A doubt may be raised once for the whole table, and a message may hold a summary's note.
        raised = (message - (notes - doubts)) | (sentences(said_of_all) & doubts)
        found |= flattened(f"{name}.doubts", sorted(raised))
        expected |= flattened(f"{name}.doubts", sorted(doubts))
    identity = "by= equals a separate fit of each group"
    require_same(identity, case, found, expected, apart_from=["*.refusal.numbers"])


# FormulaEstimator


def as_arrays(table):
    return {name: column.to_numpy(copy=True) for name, column in table.items()}


def estimates(result):
    """Return what a `Fit` and an `Estimate` both offer. A refusal is a failure to converge."""
    if isinstance(result, Refusal) or not result.converged:
        return flattened("converged", False)
    cov = result.cov_params() if isinstance(result, mj.Fit) else result.cov
    parts = {"converged": True, "params": np.asarray(result.params), "cov": np.asarray(cov)}
    found = {}
    for name, value in parts.items():
        found |= flattened(name, value)
    return found


def is_fitted_one_at_a_time(case):
    """Say whether the manual excuses FormulaEstimator from running under jit."""
    has_other_rows = bool(case.options.keys() & {"cluster", "strata", "validation"})
    has_other_terms = case.model.is_smooth or case.model.terms == "strata"
    return has_other_rows or has_other_terms or case.model.outcome == "negative_binomial"


@for_models()
def test_a_formula_estimator_equals_fit(case):
    estimator = mj.FormulaEstimator(case.formula, **case.options)
    estimate, said = heard(lambda: estimator.fit(as_arrays(case.table)))
    fit, said_by_fit = heard(case.fit)
    found = estimates(estimate) | flattened("warnings", said)
    expected = estimates(fit) | flattened("warnings", said_by_fit)
    if isinstance(fit, Refusal) and fit.refusal.startswith("InputError"):
        found |= flattened("fit", estimate)
        expected |= flattened("fit", fit)
    require_same("FormulaEstimator equals fit", case, found, expected)


def spoiled_tables(case):
    """Return tables of the same shape, most of which `fit` refuses."""
    table = case.table
    first = table.index < 20
    responses = ["count", "event", "amount", "event_guess", "died"]
    spoiled = {
        "constant z": table.assign(z=1.0),
        "negative response": table.assign(**{x: table[x].mask(first, -1.0) for x in responses}),
    }
    if case.model.measurement == "rates":
        spoiled["third label"] = table.assign(label=table["label"].mask(first, 9.0))
    if case.model.measurement == "variance":
        spoiled["no signal"] = table.assign(w1=0.3 * table["w1"])
    return spoiled


ROW_BY_ROW = [
    Model("poisson", "exact", "offset", cov_type="model"),
    Model("gaussian", "variance", "many_columns"),
    Model("binomial", "replicates", cov_type="HC3"),
    Model("poisson", "rates", "beside_replicates"),
    Model("cox", "variance"),
]


@for_models(lambda model: model.measurement != "excessive", in_ci=ROW_BY_ROW)
def test_a_formula_estimator_under_jit_equals_fit(case):
    estimator = mj.FormulaEstimator(case.formula, **case.options)
    heard(lambda: estimator.fit(as_arrays(case.table)))
    compiled = jax.jit(estimator.fit)
    found = {}
    expected = {}
    for name, table in ({"as it is": case.table} | spoiled_tables(case)).items():
        estimate, _ = heard(lambda: compiled(as_arrays(table)))
        if isinstance(estimate, Refusal) and is_fitted_one_at_a_time(case):
            assert "jit" in estimate.refusal
            return
        fit, _ = heard(replace(case, table=table).fit)
        if isinstance(estimate, Refusal) and not isinstance(fit, Refusal):
            found |= flattened("fit", estimate)
        found |= {f"{name}: {part}": x for part, x in estimates(estimate).items()}
        expected |= {f"{name}: {part}": x for part, x in estimates(fit).items()}
    require_same("FormulaEstimator under jit equals fit, or fails too", case, found, expected)


def same_table(key, size, table):
    return table


IN_A_STUDY = [
    *ROW_BY_ROW,
    Model("gamma", "exact", "factor", "survey"),
    Model("binomial", "label_external"),
    Model("guessed", "exact", design="clusters"),
]


@for_models(lambda model: model.measurement != "excessive", in_ci=IN_A_STUDY)
def test_a_formula_estimator_in_a_study_equals_fit(case):
    fit, _ = heard(case.fit)
    # Only an interval as wide as the fit's own covers this truth.
    truth = (fit.conf_int()[1] - 1e-4 * fit.bse).to_numpy()
    terms = list(fit.params.index)
    design = mj.designs.Custom(
        sample=same_table, truth=truth, terms=terms, args=(as_arrays(case.table),)
    )
    methods = {"it": mj.FormulaEstimator(case.formula, **case.options)}
    study, _ = heard(lambda: mj.simulate(design, methods, n=len(case.table), reps=2))
    found = study
    if not isinstance(study, Refusal):
        coverage = study.summary()["coverage"].to_numpy()
        found = {"params": study.params["it"][1], "se": study.se["it"][1], "coverage": coverage}
    expected = {"params": fit.params.values, "se": fit.bse.values, "coverage": np.ones(len(terms))}
    identity = "FormulaEstimator in a study equals fit"
    require_same(identity, case, flattened("fit", found), flattened("fit", expected))


# Errors of a given size

VARIED = {
    "variance": "var",
    "row_sd": "var",
    "berkson": "var",
    "replicates": "var",
    "reliability": "reliability",
    "rates": "sensitivity",
}


@for_models(lambda x: x.measurement in VARIED and not x.is_smooth and x.method != "naive")
def test_sensitivity_at_the_fitted_error_equals_the_fit(case):
    fit, _ = heard(case.fit)
    kind = VARIED[case.model.measurement]

    def at_the_fitted_error():
        elsewhere = [0.1, 0.2] if kind == "var" else [0.9, 0.95]
        fitted = fit.sensitivity(case.model.name, **{kind: elsewhere}).fitted_at
        table = fit.sensitivity(case.model.name, **{kind: [fitted, fitted]}).table()
        return table.drop_duplicates("term").set_index("term")[columns]

    # An assumed variance is known, so it lacks the uncertainty of an estimated one.
    is_estimated = case.model.measurement == "replicates"
    columns = ["estimate"] if is_estimated else ["estimate", "se", "lower", "upper"]
    require_same(
        "sensitivity at the fitted error equals the fit",
        case,
        flattened("fit", heard(at_the_fitted_error)[0]),
        flattened("fit", fit.table()[columns]),
    )


PERFECT = {
    "variance": "me(w1, var=0, name='x')",
    "berkson": "me(w1, var=0, berkson=True, name='x')",
    "reliability": "me(w1, reliability=1, name='x')",
    "rates": "mc(label, sensitivity=1, specificity=1)",
}
# What a fit says of its correction, and what only a fit without one can offer.
OF_THE_CORRECTION = [
    *("method", "errors", "naive", "summary", "components", "sensitivity", "curve", "compare"),
    *("hazard_ratios.naive*", "predict.fitted", "fittedvalues", "resid_*", *SUMS_OVER_ROWS),
]


# For these a correction's sandwich has the observed Jacobian, and an ordinary fit's has the
# expected one, as in R. They differ by a few percent here.
OTHER_LINKS = ["probit", "gamma", "inverse_gaussian", "negative_binomial"]


def can_be_perfect(model):
    # Elsewhere a correction sets the working correlation aside, and warns that it does.
    is_linear = model.outcome == "gaussian" and model.terms in ("linear", "factor", "offset")
    keeps_correlation = is_linear and model.measurement == "variance" and model.method is None
    is_comparable = keeps_correlation or not takes("corr")(model)
    return model.measurement in PERFECT and is_comparable and not model.is_smooth


@for_models(can_be_perfect)
def test_an_error_of_size_zero_equals_the_exact_covariate(case):
    model = case.model
    if model.cov_type is None:  # the defaults differ, on purpose
        case = case.with_options(cov_type="HC0")
    perfect = replace(case, formula=model.formula(term=PERFECT[model.measurement]))
    exact = replace(
        case, formula=model.formula(term=model.name), table=case.table.assign(x=case.table["w1"])
    )
    if "me(" in exact.formula or "mc(" in exact.formula:  # the same method for the other terms
        fit, _ = heard(perfect.fit)
        exact = exact.with_options(method=getattr(fit, "method", model.method))
    else:
        exact = exact.with_options(method=None)
    identity = "an error of size zero equals the exact covariate"
    found = outputs(perfect, skip=OF_THE_CORRECTION)
    expected = outputs(exact, skip=OF_THE_CORRECTION)
    if model.outcome in OTHER_LINKS:
        apart_from = [*OF_THE_CORRECTION, *TESTS]
        require_same(identity, perfect, found, expected, apart_from=apart_from, tolerance=0.1)
        found = {name: x for name, x in found.items() if matches(name, ESTIMATES)}
        expected = {name: x for name, x in expected.items() if matches(name, ESTIMATES)}
    require_same(identity, perfect, found, expected, apart_from=OF_THE_CORRECTION)


# Order, units and origins


@for_models()
def test_the_order_of_the_rows_does_not_matter(case):
    shuffled = case.with_tables(lambda table: table.sample(frac=1, random_state=0))
    require_same(
        "rows in another order equal the original",
        case,
        outputs(shuffled, skip=RESAMPLES),
        original(case.model),
        apart_from=[*RESAMPLES, "surface"],  # a map's sites are listed as they come
    )


def in_any_order(found):
    """Return the outputs with each sentence's words and numbers sorted, as some list the terms."""
    result = dict(found)
    for name, values in found.items():
        if name.endswith(".words"):
            result[name] = {" ".join(sorted(re.findall(r"\w+", text))): "said" for text in values}
        elif name.endswith(".numbers"):
            result[name] = dict(enumerate(sorted(values.values())))
    return result


@for_models()
def test_the_order_of_the_terms_does_not_matter(case):
    reordered = replace(case, formula=case.model.formula(reverse=True))
    require_same(
        "terms in another order equal the original",
        reordered,
        in_any_order(outputs(reordered)),
        in_any_order(original(case.model)),
        # Of two terms alike, the curve is that of the first.
        apart_from=["curve"] if case.model.terms == "beside_replicates" else [],
    )


@for_models(lambda model: model.terms in ("factor", "interaction", "strata"))
def test_the_order_of_the_levels_does_not_matter(case):
    def reorder(table):
        return table.assign(g=pd.Categorical(table["g"], [2.0, 0.0, 1.0]))

    # The coefficients have another reference level. The predictions hold them to account.
    require_same(
        "levels in another order equal the original",
        case,
        by_group_label(outputs(case.with_tables(reorder))),
        by_group_label(original(case.model)),
        apart_from=REPARAMETRISED,
    )


def by_group_label(found):
    """Return the outputs with the curves of the groups in the order of their labels."""
    groups = found.get("curve.by_group.group", {})
    order = sorted(groups, key=groups.get)
    result = dict(found)
    for name, values in found.items():
        if groups and name.startswith("curve.by_group"):
            result[name] = {position: values[row] for position, row in enumerate(order)}
    return result


@for_models(lambda model: model.measurement == "replicates" or model.terms == "beside_replicates")
def test_the_order_of_the_readings_does_not_matter(case):
    formula = case.formula.replace("w1, w2", "w2, w1").replace("v1, v2", "v2, v1")
    swapped = replace(case, formula=formula)
    identity = "readings in another order equal the original"
    require_same(identity, swapped, outputs(swapped), original(case.model))


def power_of_the_unit(label):
    """Return the power of the unit of x by which a coefficient, or a pair of them, is divided."""
    if isinstance(label, tuple):
        return sum(power_of_the_unit(part) for part in label)
    if label == "z":
        return -1
    if label == "I(x ** 2)":
        return 2
    return int(str(label).startswith(("x", "v", "maximum(x")))


def is_an_error_variance(name, label, case):
    """Say whether a value is the variance of the error in x or v."""
    if name == "errors.error_var":
        return label in ("x", "v")
    return case.model.name == "x" and name in (
        "sensitivity.table.error_var",
        "sensitivity.fitted_at",
    )


def in_the_original_units(found, case):
    """Return the outputs of a case in other units, as they would be in the model's own."""
    result = {}
    for name, values in found.items():
        result[name] = dict(values)
        for label, value in values.items():
            if isinstance(value, str) or name.endswith((".statistic", ".p_value", ".numbers")):
                continue
            if matches(name, BY_COEFFICIENT):
                value = value * case.unit ** power_of_the_unit(label)
            if matches(name, ["curve.*.at", "surface.covariate"]):
                value = (value - case.origin) / case.unit
            elif matches(name, ["*bandwidth"]):
                value = value / case.unit
            elif matches(name, ["*.density"]):
                value = value * case.unit
            elif matches(name, ["*.derivative"]):
                value = value * case.unit**2
            elif is_an_error_variance(name, label, case):
                value = value / case.unit**2
            elif name == "simulated_se":
                value = value * case.unit
            result[name][label] = value
    return result


@for_models()
def test_other_units_give_the_original_transformed(case):
    converted = case.in_other_units(unit=1000.0)
    # A ratio for one new unit may overflow, and sentences quote numbers in the new units.
    apart_from = [*RATIOS, "*.numbers"]
    if "validation" in case.options:  # resamples draw its calibration, in whatever coordinates
        apart_from += RESAMPLES
    require_same(
        "other units equal the original, transformed",
        converted,
        in_the_original_units(outputs(converted), converted),
        original(case.model),
        apart_from=apart_from,
    )


@for_models()
def test_other_origins_give_the_original_transformed(case):
    converted = case.in_other_units(origin=50.0)
    # The intercept and the lower terms move. The predictions hold them to account.
    moved = [*REPARAMETRISED, "*.numbers"]
    if case.model.is_smooth:  # these are given at z = 0
        moved += ["curve.*.estimate", "curve.*.se", "curve.*.lower", "curve.*.upper", "surface"]
    require_same(
        "other origins equal the original, transformed",
        converted,
        in_the_original_units(outputs(converted), converted),
        original(case.model),
        apart_from=moved,
    )


# Small changes

MEASURED = ["w1", "w_by_row", "x", "z", "y"]


@for_models()
def test_moving_a_cell_by_a_billionth_changes_next_to_nothing(case):
    table = case.table.copy()
    for row, name in enumerate(table.columns.intersection(MEASURED)):
        table.loc[4 * row, name] += 1e-9
    require_same(
        "a cell moved by 1e-9 nearly equals the original",
        case,
        outputs(replace(case, table=table)),
        original(case.model),
        tolerance=1e-5,
    )


@for_models(lambda model: not model.is_smooth and model.measurement != "weak_instrument")
def test_one_more_row_in_thousands_changes_little(case):
    case = case.model.case(size=4000)
    last = case.table.index[-1]
    case.table.loc[last, "w1"] += 0.3  # it has a reading of its own, even if others share theirs
    more = outputs(case, skip=RESAMPLES)
    fewer = outputs(replace(case, table=case.table.drop(last)), skip=RESAMPLES)
    for name, values in more.items():
        if not name.endswith(".words"):
            more[name] = {x: value for x, value in values.items() if x in fewer.get(name, values)}
    # A row moves an estimate by about 1/60 of its standard error, and a small p-value by far more.
    require_same(
        "one more row in 4,000 nearly equals the original",
        case,
        more,
        fewer,
        apart_from=[*TESTS, "*.numbers"],
        tolerance=0.05,
    )


# Files, copies and ways in

LEVELS = {0: "low", 1: "middle", 2: "high"}
VALUE_LABELS = {
    "g": LEVELS,
    "visit": {month: f"month {month}" for month in VISITS},
    "stratum": {code: f"region {code}" for code in range(5)},
    "unit": {code: f"town {code % 20}" for code in range(30)},  # two towns may have one name
}


def written(case, folder, suffix, write):
    """Return the case with each of its tables replaced by the path of a file."""

    def to_file(table):
        path = str(folder / f"{len(table)}{suffix}")
        write(table, path)
        return path

    return case.with_tables(to_file)


@for_models()
@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_a_file_with_value_labels_equals_the_table_in_memory(case, suffix, tmp_path):
    def with_levels(table):
        levels = pd.Categorical(table["g"].map(LEVELS), list(LEVELS.values()), ordered=True)
        return table.assign(g=levels)

    def write(table, path):
        writer = pyreadstat.write_dta if suffix == ".dta" else pyreadstat.write_sav
        writer(table, path, variable_value_labels=VALUE_LABELS)

    case = replace(case, new=with_levels(case.new))
    require_same(
        f"a {suffix} file with labels equals the table in memory",
        case,
        outputs(written(case, tmp_path, suffix, write)),
        outputs(case.with_tables(with_levels)),
    )


@for_models()
@pytest.mark.parametrize("kind", ["frame", "arrays"])
def test_editing_the_table_leaves_the_fit_alone(case, kind):
    # Without gaps no row is dropped, so nothing forces a copy.
    case = case.with_tables(lambda table: table.dropna(subset="z").reset_index(drop=True))
    edited = case.with_tables(pd.DataFrame.copy if kind == "frame" else as_arrays)
    fit, said = heard(edited.fit)

    def reverse_in_place(table):
        for name in list(table):
            if kind == "frame":
                table.loc[:, name] = table[name].to_numpy()[::-1].copy()
            else:
                table[name][:] = table[name][::-1].copy()

    edited.with_tables(reverse_in_place)
    found = offered(fit, case) | flattened("warnings", said)
    require_same(
        "a fit after its table is edited equals the fit before", case, found, outputs(case)
    )


@for_models()
def test_a_pickled_fit_equals_the_fit(case):
    fit, said = heard(case.fit)
    found = offered(pickle.loads(pickle.dumps(fit)), case) | flattened("warnings", said)
    require_same("a pickled fit equals the fit", case, found, original(case.model))


@for_models()
def test_an_arrow_table_equals_the_frame(case):
    arrow = case.with_tables(lambda table: pyarrow.table(as_arrays(table)))
    fit, said = heard(arrow.fit)
    found = offered(fit, case) | flattened("warnings", said)
    require_same("an Arrow table equals the frame", case, found, original(case.model))


@for_models()
def test_the_command_equals_fit(case, tmp_path):
    files = written(case, tmp_path, ".csv", lambda table, path: table.to_csv(path, index=False))
    arguments = ["fit", files.table, case.formula, "--format", "json"]
    for name, value in files.options.items():
        arguments += [f"--{name.replace('_', '-')}", value]
    done, _ = heard(lambda: CliRunner().invoke(main, arguments))
    fit, _ = heard(case.fit)
    found = {"converged": done.exit_code == 0}
    expected = {"converged": not isinstance(fit, Refusal)}
    if found["converged"] and expected["converged"]:
        printed = json.loads(done.stdout)
        for name in ("params", "bse", "pvalues", "nobs", "dropped", "method", "cov_type"):
            value = getattr(fit, name)
            found[name] = printed[name]
            expected[name] = value.to_dict() if isinstance(value, pd.Series) else value
    identity = "the command on a CSV file equals fit"
    require_same(identity, case, flattened("fit", found), flattened("fit", expected))


@for_models(
    lambda model: not model.is_smooth and model.measurement != "excessive", in_ci=ROW_BY_ROW[2:]
)
def test_the_number_of_workers_does_not_matter(case):
    fit, _ = heard(case.fit)
    # Enough resamples for several chunks, which are smaller where the rows depend on each other.
    reps = 150 if "Surv" in case.formula or "corr" in case.options else 1100
    alone, _ = heard(lambda: fit.bootstrap(reps, workers=1))
    shared, _ = heard(lambda: fit.bootstrap(reps, workers=3))
    identity = "three workers equal one"
    require_same(identity, case, flattened("bootstrap", shared), flattened("bootstrap", alone))


ON_XLA = """
import pickle, sys
from pathlib import Path
from identities.outputs import heard, outputs
path = Path(sys.argv[1])
case = pickle.loads(path.read_bytes())
assert getattr(heard(case.fit)[0], "backend", "xla") == "xla"
path.write_bytes(pickle.dumps(outputs(case, skip=sys.argv[2:])))
"""


@for_models(in_ci=[Model("binomial", "replicates", cov_type="HC3")])
def test_xla_equals_the_native_back_end(case, tmp_path):
    path = tmp_path / "case.pickle"
    path.write_bytes(pickle.dumps(case))
    skip = [] if FUZZ else ["bootstrap", "sensitivity"]  # each is a long compilation
    python(ON_XLA, path, *skip, env={"MEJAX_NATIVE": "0"})
    found = pickle.loads(path.read_bytes())
    require_same(
        "XLA equals the native back end", case, found, original(case.model), apart_from=skip
    )


# The guard itself


def test_every_kind_of_model_is_pinned():
    assert {model.outcome for model in PINNED} == set(models.OUTCOMES)
    assert {model.measurement for model in PINNED} == set(models.MEASUREMENTS)
    assert {model.terms for model in PINNED} == set(models.TERMS)
    assert {model.design for model in PINNED} == set(models.DESIGNS)
    assert {model.cov_type for model in PINNED} == set(models.COV_TYPES)
    used = {original(model).get("method", {}).get("") for model in PINNED}
    assert set(models.METHODS) <= used


def test_only_the_excessive_error_is_refused():
    refused = {str(x): original(x).get("fit.refusal.words") for x in PINNED}
    assert [name for name, words in refused.items() if words] == [
        str(Model("gaussian", "excessive"))
    ], refused


def test_every_public_method_is_called_or_exempt():
    for model in PINNED:
        fit, _ = heard(model.case().fit)
        if isinstance(fit, Refusal):
            continue
        for name in set(public_names(fit)) - CALLS.keys() - EXEMPT.keys():
            value = heard(lambda: getattr(fit, name, None))[0]
            assert not (callable(value) and needs_arguments(value)), f"Add {name} to CALLS."


def test_a_change_in_any_one_output_is_seen():
    right = original(Model("cox", "variance"))
    assert {"survival.new.0", "sensitivity.table.se", "summary.heading.words"} <= right.keys()
    for name, values in right.items():
        if not values:
            continue
        step = 0.05 if name.endswith(".numbers") else 1e-4
        wrong = {
            label: "other" if isinstance(x, str) else x + step * (abs(x) + 1)
            for label, x in values.items()
        }
        lines = differences(right | {name: wrong}, right)
        assert len(lines) == 1, name
        assert lines[0].startswith(name)
