"""Make the design matrix of a fit, and tell its exact columns from its noisy ones."""

import numpy as np
import pandas as pd

from .._errors import InputError, warn
from ..methods.model import Columns
from ..rows import Rows
from .conform import is_labels, unwrapped
from .design_row import build_products, plain_degrees
from .evaluate import Scope
from .matrix import INTERCEPT, Matrix
from .noisy import Term
from .parse import WHOLE_TERMS, Formula, call_name
from .recipe import Covariates, Recipe

MAX_PLAIN_COLUMNS = 30
MAX_NOISY_COLUMNS = 100
MAX_GROUPS = 4  # a partner with more distinct numbers than this is split in two


def matrix_for(formula: Formula, is_survival: bool) -> Matrix:
    """Return the layout of a formula's design matrix, which has yet to see a table.

    A smooth term or a baseline hazard takes the place of the intercept, and the hazards of strata
    that of their main effect. Those stay in the matrix, so that the other terms are coded as if
    they were there, and their columns are left out afterwards.
    """
    terms = []
    interacting_strata: list[tuple[str, ...]] = []
    for term in formula.terms:
        functions = [call_name(formula.factors[factor]) for factor in term]
        if len(term) > 1 or functions[0] not in WHOLE_TERMS:
            terms.append(term)
            for factor, function in zip(term, functions, strict=True):
                if function == "strata" and (factor,) not in interacting_strata:
                    interacting_strata.append((factor,))
    has_smooth_term = bool(formula.special("s") or formula.special("spatial"))
    intercept = formula.intercept or is_survival or has_smooth_term
    return Matrix([*interacting_strata, *terms], intercept)


def read_design(recipe: Recipe, scope: Scope, terms: list[Term]) -> tuple[Covariates, Columns]:
    """Complete the recipe from the rows in use. Return their covariates, and the noisy columns."""
    matrix = recipe.matrix
    for (alias, call), term in zip(recipe.calls.all.items(), terms, strict=True):
        if term.levels is not None:
            recipe.levels[alias] = term.levels
            if (order := scope.declared_order(call.args[0])) is not None:
                recipe.orders[alias] = order
    recipe.set_noisy(scope, [np.asarray(term.observed.readings) for term in terms])
    noisy_factors = {text for text, node in recipe.formula.factors.items() if scope.noisy_in(node)}
    design = _matrix_at_readings(matrix, scope, noisy_factors)
    columns = _noisy_columns(recipe, scope, terms, noisy_factors)
    not_exact = {*recipe.noisy, *_absorbed_columns(recipe)}
    recipe.exact = [column for column in range(design.shape[1]) if column not in not_exact]
    return recipe.covariates(scope, design), columns


def _matrix_at_readings(matrix: Matrix, scope: Scope, noisy_factors: set[str]) -> np.ndarray:
    """Return the design matrix, with advice if a function of a noisy covariate is undefined."""
    try:
        return matrix(scope)
    except InputError as error:
        openings = tuple(f"{scope.formula.label(factor)} is not finite" for factor in noisy_factors)
        if not str(error).startswith(openings):
            raise
        raise InputError(
            f"{error} A function must be defined wherever the true value may lie. For an error "
            "that is additive on the log scale, write me(log(w), ...)."
        ) from None


def _absorbed_columns(recipe: Recipe) -> list[int]:
    """Return the columns of the matrix whose place a Cox model's baseline hazards take."""
    if not recipe.is_survival:
        return []
    owners = {INTERCEPT}
    for owner, term in enumerate(recipe.matrix.terms):
        if len(term) == 1 and call_name(recipe.formula.factors[term[0]]) == "strata":
            owners.add(owner)
    return recipe.matrix.columns_of(owners)


def _noisy_columns(
    recipe: Recipe, scope: Scope, terms: list[Term], noisy_factors: set[str]
) -> Columns:
    """Return the noisy columns as a function of the true values, and list them in the recipe."""
    matrix = recipe.matrix
    owners = {owner for owner, term in enumerate(matrix.terms) if noisy_factors.intersection(term)}
    candidates = matrix.columns_of(owners)
    powers = plain_degrees(matrix, recipe.calls, candidates)
    if powers is not None:
        recipe.noisy = [column for _, column in sorted(zip(powers, candidates, strict=True))]
        degrees = dict(sorted(powers))  # the highest power of each covariate comes last
        columns = Columns(degrees=tuple(degrees.values()))
        limit = MAX_PLAIN_COLUMNS
    else:
        # A term such as g:mc(w) also holds the columns of g alone, if no other term does.
        parts = matrix.parts(scope, owners)
        for column in candidates:
            if any(coding.expr in noisy_factors for coding, _ in parts[column]):
                recipe.noisy.append(column)
        noisy_parts = [parts[column] for column in recipe.noisy]
        columns, recipe.carriers = build_products(scope, matrix, recipe.calls, terms, noisy_parts)
        limit = MAX_NOISY_COLUMNS
    if columns.count > limit:
        raise InputError(f"The noisy terms have more than {limit} columns in all.")
    return columns


def read_partners(recipe: Recipe, scope: Scope) -> dict[str, pd.Categorical]:
    """Return the factors that interact with a me() term, as groups to draw its curves by."""
    if recipe.carriers is None:
        return {}
    factors = recipe.formula.factors
    continuous = recipe.calls.continuous.keys()
    partners = {}
    for term in recipe.matrix.terms:
        others = [factor for factor in term if not scope.noisy_in(factors[factor]) & continuous]
        if len(others) == len(term):
            continue
        for factor in others:
            values = unwrapped(scope.value(factors[factor]))
            if np.ndim(values) == 1:
                partners[factor] = _as_groups(values, scope.counts_in_use)
    return partners


def _as_groups(values: np.ndarray | pd.Series, counts: np.ndarray | None) -> pd.Categorical:
    """Return a column as groups. One of many numbers is split at its median."""
    if not is_labels(values) and values.dtype.kind == "f" and len(pd.unique(values)) > MAX_GROUPS:
        median = Rows(size=len(values), counts=counts).quantile(np.asarray(values), 0.5)
        values = np.where(values > median, "high", "low")
    return pd.Categorical(values).copy()


def warn_of_identifiers(recipe: Recipe, nobs: int) -> None:
    """Warn of a factor that has nearly a level for each observation."""
    if nobs < max(20, len(recipe.matrix.names)):
        return
    for factor, levels in recipe.matrix.levels.items():
        if len(levels) > 0.6 * nobs:
            warn(
                f"{recipe.formula.label(factor)} has {len(levels)} levels in {nobs} rows, nearly "
                "one for each row. If it holds numbers or dates, convert it; if it identifies "
                "subjects, give it as cluster=."
            )
