"""Read a validation study's table, in which the noisy terms have their true values.

That table is a sample of its own. It has its own weights, clusters, strata and chances of being
checked, under the column names that the main table uses.
"""

import ast
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import InputError, unknown, warn
from ..measurement import Observed
from ..rows import Rows
from . import roles
from .categorical import level_codes
from .continuous import readings_of
from .evaluate import Scope
from .noisy import Term
from .recipe import Covariates, Recipe, presence
from .roles import Columns, Roles
from .table import Table

# What is assumed of a validation table that lacks a role of the main table.
_ASSUMED = {
    "weights": "each of its rows counts once, with the same weight",
    "cluster": "its rows are taken as independent",
    "strata": "it is taken as one stratum",
    "sampled": "its rows are taken to have had equal chances of being checked",
}


class Validation(NamedTuple):
    """What a validation table adds to the inputs of a fit.

    Attributes:
        terms: Every noisy term. Those with `truth=` now have `elsewhere` and `elsewhere_rows`.
        covariates: The table's covariates at the recorded values, if a me() term needs them.
        at_truth: The same at the true values. The noisy columns are NaN where a truth is missing.
        notes: What was assumed of how the table was sampled.
    """

    terms: list[Term]
    covariates: Covariates | None
    at_truth: Covariates | None
    notes: tuple[str, ...]


def read_validation(
    recipe: Recipe,
    given: Roles,
    main_columns: dict[str, Columns],
    terms: list[Term],
    calls: list[ast.Call],
) -> Validation:
    """Read `given.validation` for the noisy `terms`, each of which is written as one of `calls`."""
    served = {}
    for position, call in enumerate(calls):
        for keyword in call.keywords:
            if keyword.arg == "truth":
                served[position] = keyword.value
                terms[position].measurement.for_another_study()
    if not served:
        raise InputError("validation= needs a me() or mc() term with truth=.")
    terms = list(terms)
    covariates = None
    at_truth = None
    try:
        scope = recipe.scope(Table(given.validation))
        columns, notes = _role_columns(scope.table, given, main_columns)
        for position, truth in served.items():
            term = terms[position]
            needed: list[ast.expr] = [calls[position]]
            if term.levels is None:  # a me() term is calibrated on all the covariates
                needed = [*recipe.formula.factors.values(), *recipe.calls.all.values()]
            rows = _use_rows(scope, needed, columns, given.kind_of_weights)
            observed = _observed(scope, term, calls[position], truth)
            terms[position] = replace(term, elsewhere=observed, elsewhere_rows=rows)
        if recipe.calls.continuous and not recipe.calls.labels:
            covariates, at_truth = _covariates(recipe, scope, terms, columns, given)
    except InputError as error:
        raise InputError(f"In the validation table: {error}") from None
    return Validation(terms, covariates, at_truth, notes)


def _role_columns(
    table: Table, given: Roles, main_columns: dict[str, Columns]
) -> tuple[dict[str, Columns], tuple[str, ...]]:
    """Return the table's columns for each role, and notes on the roles that it lacks."""
    columns = {role: given.columns_by_name(table, role) for role in _ASSUMED}
    if given.sampled is not None and not main_columns["sampled"] and not columns["sampled"]:
        raise unknown("column", given.sampled, table.names)
    notes = []
    for role, assumption in _ASSUMED.items():
        if main_columns[role] and not columns[role]:
            notes.append(f"The validation table has no column for {role}=, so {assumption}.")
            # Prior weights describe the response, which a validation table need not have.
            if role == "sampled" or (role == "weights" and given.kind_of_weights != "prior"):
                warn(f"{notes[-1]} If that is wrong, give it the column under the same name.")
    units = {**columns["strata"], **columns["cluster"]}
    if columns["cluster"] and all(column.nunique() < 2 for column in units.values()):
        # The variance between clusters would be zero, as if the error were known exactly.
        columns["cluster"] = {}
        notes.append(f"The validation table has only one cluster, so {_ASSUMED['cluster']}.")
        warn(notes[-1])
    return columns, tuple(notes)


def _use_rows(
    scope: Scope, needed: list[ast.expr], columns: dict[str, Columns], weight_type: str
) -> Rows:
    """Point the scope at the rows that have all that is needed, and return them as a sample."""
    scope.rows = slice(None)
    keep = np.ones(len(scope.table), bool)
    for present in presence(scope, needed).values():
        keep &= present
    for role_columns in columns.values():
        for column in role_columns.values():
            keep &= column.notna().to_numpy()
    scope.rows = keep
    weights = roles.read_weights(scope, columns["weights"], weight_type)
    if weights is not None:
        keep[keep] = weights > 0
        weights = weights[weights > 0]
    if not keep.any():
        raise InputError("it has no row with every column that is needed.")
    if not (columns["weights"] or columns["cluster"] or columns["strata"]):
        rows = Rows(size=scope.count)
    else:
        rows = roles.sample_of(columns, weight_type, keep, weights)
    if columns["sampled"]:
        checked = np.ones(rows.size, bool)
        rows = replace(rows, chances=roles.read_chances(scope, columns["sampled"], checked))
    return rows


def _observed(scope: Scope, term: Term, call: ast.Call, truth: ast.expr) -> Observed:
    """Return a term's readings and true values in the rows in use."""
    if term.levels is None:
        true_values = scope.numbers(truth, "truth=", gaps=True)
        return Observed(readings_of(scope, call.args), true_values[:, None])
    return Observed(
        level_codes(scope, call.args[0], term.name, term.levels),
        level_codes(scope, truth, term.name, term.levels),
    )


def _covariates(
    recipe: Recipe, scope: Scope, terms: list[Term], columns: dict[str, Columns], given: Roles
) -> tuple[Covariates | None, Covariates | None]:
    """Return the table's covariates at the recorded values and at the true ones.

    Both are None if the table serves none of the me() covariates.
    """
    terms = terms[: len(recipe.calls.continuous)]
    if all(term.elsewhere is None for term in terms):
        return None, None
    needed = [*recipe.formula.factors.values(), *recipe.calls.all.values()]
    _use_rows(scope, needed, columns, given.kind_of_weights)
    readings = [readings_of(scope, call.args) for call in recipe.calls.continuous.values()]
    recipe.set_noisy(scope, readings)
    recorded = recipe.covariates(scope)

    unchecked = np.zeros(scope.count, bool)
    for position, term in enumerate(terms):
        if term.elsewhere is not None:
            truth = term.elsewhere.beside
            unchecked |= np.isnan(truth[:, 0])
            # The design matrix refuses a gap, so the reading stands in until it is built.
            readings[position] = np.where(np.isnan(truth), readings[position], truth)
    recipe.set_noisy(scope, readings)
    at_truth = recipe.covariates(scope)
    noisy_columns = np.where(unchecked[:, None], np.nan, at_truth.recorded)
    return recorded, at_truth._replace(recorded=noisy_columns)
