"""Read a validation study's table, in which the noisy terms have their true values."""

import ast
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import InputError
from ..measurement import Observed
from .categorical import level_codes
from .continuous import readings_of
from .evaluate import Scope
from .noisy import Term
from .recipe import Covariates, Recipe, presence
from .table import Table


def _truth(node: ast.Call) -> ast.expr | None:
    return next((keyword.value for keyword in node.keywords if keyword.arg == "truth"), None)


def _observed(scope: Scope, term: Term, node: ast.Call) -> Observed:
    truth = _truth(node)
    assert truth is not None
    if term.levels is None:
        return Observed(
            readings_of(scope, node.args), scope.numbers(truth, "truth=", gaps=True)[:, None]
        )
    return Observed(*(level_codes(scope, x, term.name, term.levels) for x in (node.args[0], truth)))


def _use_rows(scope: Scope, roots: list[ast.expr]) -> None:
    scope.rows = slice(None)
    scope.rows = np.all([np.ones(len(scope.table), bool), *presence(scope, roots).values()], axis=0)
    if not scope.rows.any():
        raise InputError("it has no row with every column that is needed.")


def read_validation(
    recipe: Recipe, data: Any, terms: list[Term], calls: list[ast.Call]
) -> tuple[list[Term], Covariates | None]:
    """The terms with what the table says of them, and its covariates if a me() term needs them."""
    served = [i for i, node in enumerate(calls) if _truth(node) is not None]
    if not served:
        raise InputError("validation= needs a me() or mc() term with truth=.")
    for i in served:
        terms[i].measurement.for_another_study()
    terms, covariates = list(terms), None
    try:
        scope = recipe.scope(Table(data))
        for i in served:
            with_covariates = terms[i].levels is None
            roots = [*recipe.formula.factors.values(), *recipe.calls.all.values()]
            _use_rows(scope, roots if with_covariates else [calls[i]])
            terms[i] = replace(terms[i], elsewhere=_observed(scope, terms[i], calls[i]))
            if with_covariates and not recipe.calls.labels:
                recipe.set_noisy(
                    scope, [readings_of(scope, x.args) for x in recipe.calls.all.values()]
                )
                covariates = recipe.covariates(scope)
    except InputError as error:
        raise InputError(f"In the validation table: {error}") from None
    return terms, covariates
