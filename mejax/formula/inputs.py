"""From a formula and a table to arrays. Rows with missing values are dropped here, once."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listed
from ..io.tables import as_frame
from ..scores.families import Family
from .evaluate import Scope
from .matrix import Matrix
from .noisy import Noisy, read_noisy, readings_of, term_name
from .parse import Formula, call_name, parse
from .response import read_response
from .table import Table

MAX_NOISY_COLUMNS = 30


@dataclass
class Recipe:
    """How the covariates were made, to make them again from new data."""

    text: str
    formula: Formula
    context: Mapping[str, Any]
    matrix: Matrix
    state: dict[str, Any] = field(default_factory=dict)

    def special(self, name: str) -> list[ast.Call]:
        return [
            node
            for node in self.formula.factors.values()
            if isinstance(node, ast.Call) and call_name(node) == name
        ]

    @property
    def order(self) -> list[int]:
        """The place in the formula of each exact column, and then of each me() term."""
        places = {term: i for i, term in enumerate(self.formula.terms)}
        exact = [-1 if i < 0 else places[self.matrix.terms[i]] for i in self.matrix.owners]
        return exact + [
            i for term, i in places.items() if call_name(self.formula.factors[term[0]]) == "me"
        ]

    def offset(self, scope: Scope) -> np.ndarray | None:
        for node in self.special("offset"):
            if len(node.args) != 1 or node.keywords:
                raise InputError("offset() takes one expression, as in offset(log(years)).")
        parts = [scope.numbers(node.args[0], "An offset") for node in self.special("offset")]
        return sum(parts[1:], parts[0]) if parts else None

    def needs(self, scope: Scope, roots: list[ast.expr]) -> dict[str, np.ndarray]:
        """Where each thing that the expressions need is present. One reading of several will do."""
        present: dict[str, np.ndarray] = {}
        for root in roots:
            name = call_name(root)
            if name == "me" and isinstance(root, ast.Call):
                label = term_name(scope, root)
                if len(root.args) > 1:
                    present[f"every reading of {label}"] = np.any(
                        [scope.present(arg) for arg in root.args], axis=0
                    )
                parts = [k.value for k in root.keywords if k.arg in ("var", "sd")] + root.args * (
                    len(root.args) == 1
                )
                present |= self.needs(scope, parts)
            elif name in ("s", "spatial") and isinstance(root, ast.Call):
                present |= self.needs(scope, root.args)
            else:
                present |= {
                    name: values.notna().to_numpy()
                    for name, values in scope.variables(root).items()
                }
        return present

    def at(self, data: Any) -> "NewData":
        """The covariates of new rows. A me() term comes from its readings, or its own column."""
        table = Table(as_frame(data))
        scope = Scope(self.formula, table, self.context, self.state)
        roots = {}
        for expr, node in self.formula.factors.items():
            if isinstance(node, ast.Call) and call_name(node) in ("me", "s"):
                inner = node if call_name(node) == "me" else node.args[0]
                inner = (
                    inner
                    if isinstance(inner, ast.Call) and call_name(inner) == "me"
                    else ast.Call(ast.Name("me"), [inner], [])
                )
                name = term_name(scope, inner)
                named = name in table.names and name not in scope.variables(inner.args[0])
                args: list[ast.expr] = [ast.Name(name)] if named else inner.args
                node = ast.Call(
                    ast.Name("me"), [arg for arg in args if scope.variables(arg)] or args[:1], []
                )
            roots[expr] = node
        scope.rows = np.all(
            [np.ones(len(table), bool), *self.needs(scope, list(roots.values())).values()], axis=0
        )
        if not scope.rows.any():
            raise InputError("The new data have no row with every covariate.")
        noisy = [
            np.nanmean(readings_of(scope, node), axis=1)
            for node in roots.values()
            if isinstance(node, ast.Call) and call_name(node) == "me"
        ]
        return NewData(scope, self.matrix(scope, int(scope.rows.sum())), noisy, self.offset(scope))


@dataclass
class NewData:
    scope: Scope
    x: np.ndarray
    noisy: list[np.ndarray]
    offset: np.ndarray | None

    def labelled(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        """With the new data's index, and NaN in the rows that lack a covariate."""
        frame = pd.DataFrame(columns, index=np.flatnonzero(self.scope.rows)).reindex(
            range(len(self.scope.table))
        )
        return frame.set_axis(self.scope.table.frame.index)


@dataclass(frozen=True)
class Inputs:
    recipe: Recipe
    index: pd.Index
    y: np.ndarray
    x: np.ndarray  # the exact columns
    noisy: list[Noisy]
    offset: np.ndarray | None
    weights: np.ndarray | None
    cluster: np.ndarray | None  # codes from zero
    time: pd.Index | None
    dropped: dict[str, int]  # by reason; a row counts under the first that applies
    notes: tuple[str, ...] = ()

    @property
    def n(self) -> int:
        return len(self.y)

    def take(self, rows: np.ndarray) -> "Inputs":
        parts: dict[str, Any] = {
            name: getattr(self, name)
            for name in ("index", "y", "x", "offset", "weights", "cluster", "time")
        }
        parts = {name: None if x is None else x[rows] for name, x in parts.items()}
        if self.cluster is not None:
            parts["cluster"] = pd.factorize(parts["cluster"])[0]
        return replace(self, noisy=[term.take(rows) for term in self.noisy], **parts)


def _names(value: Any) -> list[str]:
    if isinstance(value, str):
        return [value]
    return (
        list(value)
        if isinstance(value, list | tuple)
        and 0 < len(value) < 6
        and all(isinstance(v, str) for v in value)
        else []
    )


def _role(table: Table, role: str, value: Any, labels: bool) -> dict[str, pd.Series]:
    """The columns given for weights=, cluster=, time= or by=: by name, or as a vector."""
    if value is None:
        return {}
    if _names(value) and (
        isinstance(value, str) or len(value) != len(table) or set(value) <= set(table.names)
    ):
        return {name: table.column(name, labels) for name in _names(value)}
    if np.shape(value) != (len(table),):
        raise InputError(
            f"{role}= must name a column, or have a value for each of the {len(table)} rows."
        )
    if (
        isinstance(value, pd.Series)
        and not value.index.equals(table.frame.index)
        and set(value.index) == set(table.frame.index)
    ):
        value = value.reindex(table.frame.index)
    return {
        role: table.typed(role, np.asarray(value) if hasattr(value, "devices") else value, labels)
    }


def codes(columns: dict[str, pd.Series], rows: np.ndarray) -> np.ndarray:
    frame = pd.DataFrame(columns)[rows]
    return frame.groupby(list(columns), observed=True, sort=True).ngroup().to_numpy()


def _times(columns: dict[str, pd.Series], rows: np.ndarray) -> pd.Index | None:
    """Numbers where they can be had, as from "week 10" or an ISO date, and else the labels."""
    if len(columns) > 1:
        raise InputError("time= takes one column.")
    for name, values in columns.items():
        values = values[rows]
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = pd.Series(values.cat.categories.astype("str"))
            parts = levels.str.extract(r"^(\D*)([0-9]+)(\D*)$")
            if values.cat.ordered:
                places = np.arange(len(levels))
            elif parts.notna().all(axis=None) and len(parts[[0, 2]].drop_duplicates()) == 1:
                places = parts[1].to_numpy(float)
            elif (
                (dates := pd.to_datetime(levels, format="%Y-%m-%d", errors="coerce")).notna().all()
            ):
                places = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy(float)
            else:
                return pd.Index(values.astype("str"))
            values = pd.Series(places[values.cat.codes])
        if not np.isfinite(times := values.to_numpy(float)).all():
            raise InputError(f"The time column '{name}' has infinite values.")
        return pd.Index(times)
    return None


def read_inputs(
    text: str,
    data: Any,
    family: Family,
    weights: Any,
    cluster: Any,
    time: Any,
    by: Any,
    context: Mapping[str, Any],
) -> tuple[Inputs, Scope, pd.DataFrame]:
    """The inputs, the scope for any smooth term, and the `by` columns of the rows in use."""
    if not isinstance(text, str):
        raise InputError(
            f"The formula must be a string such as 'y ~ x', not {type(text).__name__}."
        )
    table = Table(as_frame(data))
    formula = parse(
        text,
        tuple(table.names),
        tuple(name for role in (weights, cluster, time, by) for name in _names(role)),
    )
    plain = [
        term
        for term in formula.terms
        if call_name(formula.factors[term[0]]) not in ("me", "s", "spatial", "offset")
    ]
    smooth = any(call_name(node) in ("s", "spatial") for node in formula.factors.values())
    recipe = Recipe(text, formula, context, Matrix(plain, formula.intercept or smooth))
    scope = Scope(formula, table, context, recipe.state)
    roles = [
        _role(table, *role)
        for role in (
            ("weights", weights, False),
            ("cluster", cluster, True),
            ("time", time, False),
            ("by", by, True),
        )
    ]
    needs = recipe.needs(scope, [formula.response, *formula.factors.values()])
    needs |= {name: values.notna().to_numpy() for role in roles for name, values in role.items()}
    keep, dropped = np.ones(len(table), bool), {}
    for name, present in needs.items():
        dropped[f"missing {name}"], keep = int((keep & ~present).sum()), keep & present
    scope.rows = keep
    prior = _weights(scope, roles[0])
    if prior is not None:
        dropped["zero weight"] = int((prior == 0).sum())
        keep[keep], prior = prior > 0, prior[prior > 0]
    dropped = {reason: count for reason, count in dropped.items() if count}
    if not keep.any():
        why = listed(f"{count} with {reason}" for reason, count in dropped.items())
        raise InputError(
            f"No rows are left to fit: of {len(table)}, {why} were dropped."
            if dropped
            else "The table has no rows."
        )
    scope.rows = slice(None) if keep.all() else keep
    y, prior, notes = read_response(scope, family, prior)
    noisy = [read_noisy(scope, node) for node in recipe.special("me")]
    if sum(term.degree for term in noisy) > MAX_NOISY_COLUMNS:
        raise InputError(f"The me() terms have more than {MAX_NOISY_COLUMNS} columns in all.")
    _keep_noisy_apart(recipe, scope)
    x = recipe.matrix(scope, len(y))
    inputs = Inputs(
        recipe,
        table.frame.index[scope.rows],
        y,
        x,
        noisy,
        recipe.offset(scope),
        prior,
        codes(roles[1], keep) if roles[1] else None,
        _times(roles[2], keep),
        dropped,
        notes,
    )
    return inputs, scope, pd.DataFrame(roles[3])[keep] if roles[3] else pd.DataFrame()


def _weights(scope: Scope, columns: dict[str, pd.Series]) -> np.ndarray | None:
    for name, column in columns.items():
        if len(columns) > 1 or isinstance(column.dtype, pd.CategoricalDtype):
            raise InputError(f"weights= must be one column of numbers, and '{name}' is not.")
        values = column[scope.rows].to_numpy(float)
        if len(bad := np.flatnonzero(~np.isfinite(values) | (values < 0))):
            scope.refuse(bad, f"The weight '{name}' is negative or infinite", values)
        return values
    return None


def _keep_noisy_apart(recipe: Recipe, scope: Scope) -> None:
    """A reading that came back in another term, as in me(w) + w:z, would be taken as exact."""
    inner = [
        arg
        for node in recipe.special("s")
        for arg in node.args
        if isinstance(arg, ast.Call) and call_name(arg) == "me"
    ]
    owners: dict[str, ast.Call] = {}
    for node in (*recipe.special("me"), *inner):
        for arg in node.args:
            used = scope.variables(arg)
            if len(used) == 1 and owners.setdefault(next(iter(used)), node) is not node:
                raise InputError(
                    f"{next(iter(used))} is in two me() terms, whose errors would be taken as "
                    "independent. For powers, use degree=."
                )
    for term in recipe.matrix.terms:
        for name in {
            name for expr in term for name in scope.variables(recipe.formula.factors[expr])
        } & owners.keys():
            raise InputError(
                f"{name} is noisy, but the term {recipe.formula.label(':'.join(term))} would treat "
                "it as exact. A noisy covariate cannot be in an interaction or another function; "
                "for powers, use degree=."
            )
