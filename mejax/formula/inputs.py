"""From a formula and a table to arrays. Rows with missing values are dropped here, once."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._doubts import Doubt
from .._errors import InputError, listed, warn
from ..methods.model import Columns
from ..rows import Rows
from ..scores.families import Family
from . import roles
from .categorical import read_categorical
from .continuous import read_continuous
from .design_row import build_products, plain_degrees
from .evaluate import Memory, Scope
from .matrix import Matrix
from .noisy import Term, keep_readings_apart, with_aliases
from .parse import WHOLE_TERMS, call_name, parse
from .recipe import Covariates, Recipe, presence
from .response import Response, counts_in, read_response
from .roles import Roles
from .survival import read_survival
from .table import Table
from .validation import read_validation

MAX_PLAIN_COLUMNS, MAX_NOISY_COLUMNS = 30, 100


@dataclass(frozen=True)
class Inputs:
    recipe: Recipe
    index: pd.Index
    response: Response
    covariates: Covariates
    columns: Columns
    terms: list[Term]  # the me() covariates, and then the mc() ones
    rows: Rows
    time: pd.Index | None = None
    validation: Covariates | None = None
    validation_at_truth: Covariates | None = None
    partners: dict[str, pd.Categorical] = field(default_factory=dict)  # groups to draw curves by
    dropped: dict[str, int] = field(default_factory=dict)  # a row counts under its first reason
    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()

    # BEGIN views of `rows`, for the callers that do not ask it yet.

    @property
    def prior(self) -> np.ndarray | None:
        return self.rows.prior

    @property
    def counts(self) -> np.ndarray | None:
        return self.rows.counts

    @property
    def weights(self) -> np.ndarray | None:
        is_weighted = self.rows.counts is not None or self.rows.prior is not None
        return self.rows.weights if is_weighted else None

    @property
    def cluster(self) -> np.ndarray | None:
        return self.rows.cluster

    @property
    def survey(self) -> "Survey | None":
        return None if self.rows.survey is None else Survey(self.rows)

    @property
    def chances(self) -> np.ndarray | None:
        return self.rows.chances

    @property
    def nobs(self) -> int:
        return self.rows.nobs

    # END views of `rows`. The class `Survey` below goes with them.

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def y(self) -> np.ndarray:
        return self.response.y

    @property
    def is_survival(self) -> bool:
        return self.response.stop is not None

    @property
    def continuous(self) -> list[Term]:
        return self.terms[: self.columns.noisy]

    @property
    def noisy(self) -> list[Term]:
        """Every noisy term, with a noisy response last."""
        return self.terms if self.response.term is None else [*self.terms, self.response.term]

    def with_noisy(self, terms: list[Term]) -> "Inputs":
        response = self.response
        if response.term is not None:
            response = replace(response, term=terms[-1])
        return replace(self, terms=terms[: len(self.terms)], response=response)

    def take(self, chosen: np.ndarray) -> "Inputs":
        """Return the inputs of some rows, chosen by their positions or by a mask."""
        return replace(
            self,
            index=self.index[chosen],
            response=self.response.take(chosen),
            covariates=self.covariates.take(chosen),
            terms=[term.take(chosen) for term in self.terms],
            rows=self.rows.take(chosen),
            time=None if self.time is None else self.time[chosen],
            partners={factor: groups[chosen] for factor, groups in self.partners.items()},
        )


class Survey:
    """A view of a survey's rows, for the callers that do not ask them yet."""

    def __init__(self, rows: Rows) -> None:
        assert rows.survey is not None
        self.rows = rows
        self.unit = np.asarray(rows.survey.of_row)
        self.stratum = np.asarray(rows.survey.stratum)

    @property
    def left(self) -> tuple[int, int]:
        return self.rows.count_units(), self.rows.strata


def start_reading(text: str, data: Any, given: Roles, context: Any) -> tuple[Recipe, Scope]:
    if not isinstance(text, str):
        raise InputError(
            f"The formula must be a string such as 'y ~ x', not {type(text).__name__}."
        )
    if not isinstance(context, Mapping | None):
        raise InputError("context must be a dict of names and values.")
    table, memory = Table(data), Memory()
    formula = parse(text, tuple(table.names), given.names)
    formula, calls = with_aliases(Scope(formula, table, context or {}, memory))
    terms = [t for t in formula.terms if call_name(formula.factors[t[0]]) not in WHOLE_TERMS]
    is_survival = call_name(formula.response) == "Surv"
    if formula.special("strata") and not is_survival:
        raise InputError(
            "strata() is for a Cox model, with Surv() as the response. For a survey's strata, use "
            "strata=; for groups with their own intercepts, use C()."
        )
    # A smooth term or a baseline hazard takes the intercept's place, so factors are coded with it.
    absorbed = is_survival or bool(formula.special("s") or formula.special("spatial"))
    matrix = Matrix(terms, formula.intercept or absorbed)
    recipe = Recipe(text, formula, calls, matrix, memory, matrix.intercept and not is_survival)
    scope = recipe.scope(table, context or {})
    scope.has_validation = given.validation is not None
    return recipe, scope


def _select_rows(
    recipe: Recipe,
    scope: Scope,
    family: Family | None,
    columns: dict[str, roles.Columns],
    kind: str,
) -> tuple[np.ndarray, np.ndarray | None, dict[str, int]]:
    """The rows to use, their weights, and how many others were dropped for each reason."""
    formula, rows = scope.formula, len(scope.table)
    needs = presence(
        scope, [formula.response, *recipe.calls.all.values(), *formula.factors.values()]
    )
    for role, own in columns.items():
        if role != "sampled":
            needs |= {name: values.notna().to_numpy() for name, values in own.items()}
    keep, dropped = np.ones(rows, bool), {}
    for name, present in needs.items():
        dropped[f"missing {name}"], keep = int((keep & ~present).sum()), keep & present
    scope.rows = keep
    if (counts := counts_in(formula.response, family)) and keep.any():
        some = np.any([scope.numbers(arg, "A count") != 0 for arg in counts], axis=0)
        dropped["no trials"], keep[keep] = int((~some).sum()), some
    weights = roles.read_weights(scope, columns["weights"], kind)
    if weights is not None:
        dropped["zero weight"] = int((weights == 0).sum())
        keep[keep], weights = weights > 0, weights[weights > 0]
    dropped = {reason: count for reason, count in dropped.items() if count}
    if not rows:
        raise InputError("The table has no rows.")
    if not keep.any():
        why = listed(f"{count} with {reason}" for reason, count in dropped.items())
        raise InputError(f"No rows are left to fit: of {rows}, {why} were dropped.")
    scope.rows = slice(None) if keep.all() else keep
    return keep, weights, dropped


def _design(recipe: Recipe, scope: Scope, terms: list[Term]) -> tuple[Covariates, Columns]:
    """Make the design matrix, and tell its exact columns from its noisy ones."""
    matrix, calls, factors = recipe.matrix, recipe.calls, recipe.formula.factors
    recipe.levels = {
        a: t.levels for a, t in zip(calls.all, terms, strict=True) if t.levels is not None
    }
    recipe.set_noisy(scope, [term.observed.readings for term in terms])
    noisy_factors = (
        {expr for expr, node in factors.items() if scope.noisy_in(node)} if terms else set()
    )
    try:
        whole = matrix(scope)
    except InputError as error:
        if any(
            str(error).startswith(f"{scope.formula.label(e)} is not finite") for e in noisy_factors
        ):
            raise InputError(
                f"{error} A function must be defined wherever the true value may lie. For an error "
                "that is additive on the log scale, write me(log(w), ...)."
            ) from None
        raise
    owners = {i for i, term in enumerate(matrix.terms) if noisy_factors.intersection(term)}
    recipe.noisy = [j for j, owner in enumerate(matrix.owners) if owner in owners]
    plain = plain_degrees(matrix, calls, recipe.noisy)
    if plain is None:
        parts = matrix.parts(scope, owners)
        recipe.noisy = [j for j in parts if any(c.expr in noisy_factors for c, _ in parts[j])]
        columns: Columns
        columns, recipe.carriers = build_products(
            scope, matrix, calls, terms, [parts[j] for j in recipe.noisy]
        )
    else:
        recipe.noisy = [j for _, j in sorted(zip(plain, recipe.noisy, strict=True))]
        columns = Columns(
            degrees=tuple(max(r for b, r in plain if b == a) for a in range(len(terms)))
        )
    if columns.count > (limit := MAX_NOISY_COLUMNS if plain is None else MAX_PLAIN_COLUMNS):
        raise InputError(f"The noisy terms have more than {limit} columns in all.")
    first = int(matrix.intercept and not recipe.has_constant)
    recipe.exact = sorted(set(range(first, whole.shape[1])) - set(recipe.noisy))
    return recipe.covariates(scope, whole), columns


def _partners(recipe: Recipe, scope: Scope) -> dict[str, pd.Categorical]:
    """The factors that interact with a me() term, as groups. A number is split at its median."""
    factors, found = recipe.formula.factors, {}
    for term in recipe.matrix.terms if recipe.carriers else ():
        curved = [e for e in term if scope.noisy_in(factors[e]) & recipe.calls.continuous.keys()]
        for expr in (e for e in term if curved and e not in curved):
            value = scope.value(factors[expr])
            value = getattr(value, "__wrapped__", value)
            if np.ndim(value) != 1:
                continue
            if not hasattr(value, "cat") and value.dtype.kind == "f" and len(pd.unique(value)) > 4:
                value = np.where(value > np.median(value), "high", "low")
            found[expr] = pd.Categorical(value)
    return found


def _warn_of_identifiers(recipe: Recipe, rows: int) -> None:
    for expr, levels in recipe.matrix.levels.items():
        if rows >= 20 and len(levels) > 0.6 * rows and len(recipe.matrix.names) <= rows:
            warn(
                f"{recipe.formula.label(expr)} has {len(levels)} levels in {rows} rows, nearly one "
                "for each row. If it holds numbers or dates, convert it; if it identifies "
                "subjects, give it as cluster=."
            )


def _chances(scope: Scope, columns: roles.Columns, terms: list[Term], calls: list[Any]) -> Any:
    if not columns:
        return None
    checked = [
        ~np.isnan(term.observed.beside[:, 0])
        for term, node in zip(terms, calls, strict=True)
        if any(keyword.arg == "truth" for keyword in node.keywords)
    ]
    if not checked:
        raise InputError(
            "sampled= gives the chances of being checked, so it needs a term with truth=."
        )
    return roles.read_chances(scope, columns, np.any(checked, axis=0))


def read_inputs(
    recipe: Recipe, scope: Scope, family: Family | None, given: Roles
) -> tuple[Inputs, pd.DataFrame | None]:
    """The inputs, and the `by` columns of the rows in use. A Cox model has no `family`."""
    kind, columns = given.kind_of_weights, given.columns(scope.table)
    keep, weights, dropped = _select_rows(recipe, scope, family, columns, kind)
    if family is None:
        assert isinstance(recipe.formula.response, ast.Call)
        response = read_survival(scope, recipe.formula.response)
    else:
        response = read_response(scope, family, weights if kind == "prior" else None)
    terms = [read_continuous(scope, node) for node in recipe.calls.continuous.values()]
    terms += [read_categorical(scope, node) for node in recipe.calls.labels.values()]
    keep_readings_apart(scope, recipe.calls)
    covariates, noisy_columns = _design(recipe, scope, terms)

    notes, prior = response.notes, None if kind == "frequency" else weights
    if given.weight_type is None and roles.look_like_survey_weights(prior, response.y):
        if family is None:
            notes += (
                "The weights are prior weights. For a survey's, give weight_type='sampling'.",
            )
        elif response.trials is None:
            roles.warn_of_survey_weights()
    rows = roles.sample_of(columns, kind, keep, weights)
    if response.trials is not None:
        precisions = (
            response.trials if rows.precisions is None else rows.precisions * response.trials
        )
        rows = replace(rows, precisions=precisions)
    elif kind != "frequency":
        _warn_of_identifiers(recipe, scope.count)
    inputs = Inputs(
        recipe=recipe,
        index=scope.table.frame.index[scope.rows],
        response=response,
        covariates=covariates,
        columns=noisy_columns,
        terms=terms,
        rows=rows,
        time=roles.visit_times(columns["time"], keep),
        partners=_partners(recipe, scope),
        dropped=dropped,
        notes=notes,
    )
    calls: list[Any] = [*recipe.calls.all.values(), recipe.formula.response][: len(inputs.noisy)]
    if columns["sampled"]:
        chances = _chances(scope, columns["sampled"], inputs.noisy, calls)
        inputs = replace(inputs, rows=replace(rows, chances=chances))
    if given.validation is not None:
        study = read_validation(recipe, given, columns, inputs.noisy, calls)
        inputs = replace(
            inputs.with_noisy(study.terms),
            validation=study.covariates,
            validation_at_truth=study.at_truth,
            notes=(*inputs.notes, *study.notes),
        )
    return inputs, pd.DataFrame(columns["by"])[keep] if columns["by"] else None
