"""Identities of weights, copies of rows and `by=`."""

from dataclasses import replace

import pytest

from identities.judge import RESAMPLES, ROW_COUNTS, SUMS_OVER_ROWS, require_same
from identities.outputs import (
    Refusal,
    flattened,
    heard,
    outputs,
    wording,
)
from identities.pool import for_models, original, takes
from identities.tables import repeated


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
    draws = RESAMPLES if case.model.draws_slopes_of_columns else []
    require_same(
        "three copies of each row within its cluster equal the original",
        case,
        outputs(case.with_tables(lambda table: repeated(table, 3))),
        outputs(case),
        # Sentences quote the counts, and the default grid runs between interpolated quantiles.
        apart_from=[*ROW_COUNTS, *SUMS_OVER_ROWS, "*.numbers", "curve.default", *draws],
    )


@for_models(takes("weight_type"))
@pytest.mark.parametrize("factor", [1e-3, 1e4])
def test_the_scale_of_sampling_weights_does_not_matter(case, factor):
    scaled = case.with_tables(lambda table: table.assign(weight=factor * table["weight"]))
    identity = f"sampling weights times {factor:g} equal the original"
    require_same(identity, case, outputs(scaled), original(case.model))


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
