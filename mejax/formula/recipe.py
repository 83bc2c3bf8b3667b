"""How a fit's covariates were made from its table, to make them again from another."""

import ast
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError, listed
from .._jax import Array
from ..measurement import Observed
from .categorical import level_codes, values_of
from .conform import as_levels
from .continuous import instruments_in, readings_of
from .design_row import Carriers
from .evaluate import Memory, Scope
from .matrix import Matrix
from .noisy import Calls, term_name
from .parse import NOISY, Formula, call_name
from .table import Table

MAX_INDICATORS = 100  # of a Cox model's strata, in the model of the true covariates


class Covariates(NamedTuple):
    """Arrays with a row for each row of a table."""

    x: Array  # the exact columns
    recorded: Array  # the noisy columns, at the recorded values
    offset: Array = None
    carried: Array = None  # exact values that the noisy columns need
    related: Array = None  # exact variables that are not among the columns x
    stratum: Array = None  # of a Cox model

    def take(self, rows: Any) -> "Covariates":
        return Covariates(*(x if x is None else x[rows] for x in self))


def _stacked(columns: list[Array]) -> np.ndarray | None:
    return np.array(columns, float).T if columns else None


def presence(scope: Scope, roots: list[ast.expr]) -> dict[str, np.ndarray]:
    """Where each thing that the expressions need is present. One reading of several will do."""
    present: dict[str, np.ndarray] = {}
    for root in roots:
        if isinstance(root, ast.Call) and call_name(root) in NOISY:
            name, given = term_name(scope.formula, root), {k.arg: k.value for k in root.keywords}
            parts = [given[key] for key in ("var", "sd") if key in given]
            parts += instruments_in(given["instrument"]) if "instrument" in given else []
            if len(root.args) > 1:
                each = [scope.present(arg) for arg in root.args]
                present[f"every reading of {name}"] = np.any(each, axis=0)
            present |= presence(scope, parts if len(root.args) > 1 else parts + root.args)
        elif isinstance(root, ast.Call) and call_name(root) in ("s", "spatial"):
            present |= presence(scope, root.args)
        else:
            present |= {name: pd.notna(x.values) for name, x in scope.variables(root).items()}
            for node in ast.walk(root):  # as in R, a value outside the breaks is missing
                if call_name(node) == "cut" and not scope.noisy_in(node) and scope.variables(node):
                    present[scope.formula.label(node)] = np.asarray(pd.notna(scope.value(node)))
    return present


@dataclass
class Recipe:
    text: str
    formula: Formula
    calls: Calls
    matrix: Matrix
    memory: Memory
    has_constant: bool  # whether the first exact column is the intercept
    exact: list[int] = field(default_factory=list)  # the matrix's columns, in the solver's order
    noisy: list[int] = field(default_factory=list)
    carriers: Carriers | None = None
    levels: dict[str, pd.Index] = field(default_factory=dict)  # of each mc() term, by alias
    strata: pd.MultiIndex | None = None

    @property
    def is_survival(self) -> bool:
        return call_name(self.formula.response) == "Surv"

    @property
    def names(self) -> list[str]:
        """Of the coefficients, in the solver's order."""
        return [self.matrix.names[j] for j in self.exact + self.noisy]

    @property
    def order(self) -> np.ndarray:
        """From the solver's order to the formula's."""
        return np.argsort(self.exact + self.noisy)

    def term_of(self, column: int) -> tuple[str, ...]:
        owner = self.matrix.owners[column]
        return () if owner < 0 else self.matrix.terms[owner]

    def coefficients_by_term(self) -> dict[str, list[str]]:
        terms: dict[str, list[str]] = {}
        for j in sorted(self.exact + self.noisy):
            label = self.formula.label(":".join(self.term_of(j)))
            terms.setdefault(label, []).append(self.matrix.names[j])
        return terms

    def involves(self, column: int, name: str) -> bool:
        """Whether a column of the matrix depends on the noisy term of this name."""
        nodes = (n for expr in self.term_of(column) for n in ast.walk(self.formula.factors[expr]))
        aliases = {n.id for n in nodes if isinstance(n, ast.Name)} & self.calls.all.keys()
        return name in map(self.formula.label, aliases)

    def coefficients_of(self, name: str) -> list[str]:
        return [self.matrix.names[j] for j in sorted(self.noisy) if self.involves(j, name)]

    def scope(self, table: Table, context: Any = None) -> Scope:
        scope = Scope(self.formula, table, context, self.memory)
        scope.noisy, scope.noisy_labels = dict.fromkeys(self.calls.all), set(self.calls.labels)
        return scope

    def set_noisy(self, scope: Scope, readings: list[np.ndarray]) -> None:
        for alias, own in zip(self.calls.all, readings, strict=True):
            is_label = alias in self.levels
            scope.noisy[alias] = (
                values_of(own, self.levels[alias]) if is_label else Observed(own).mean
            )

    def covariates(self, scope: Scope, whole: np.ndarray | None = None) -> Covariates:
        """`whole` is the design matrix, if it has been made."""
        whole = self.matrix(scope) if whole is None else whole
        carried, related = self.carriers.read(scope, self.matrix) if self.carriers else ([], [])
        stratum = self._stratum(scope)
        if self.calls.all and self.strata is not None and len(self.strata) <= MAX_INDICATORS:
            related = related + [stratum == h for h in range(1, len(self.strata))]
        return Covariates(
            x=whole
            if len(self.exact) == whole.shape[1]
            else np.asfortranarray(whole[:, self.exact]),
            recorded=whole[:, self.noisy],
            offset=self._offset(scope),
            carried=_stacked(carried),
            related=_stacked(related),
            stratum=stratum,
        )

    def _offset(self, scope: Scope) -> np.ndarray | None:
        calls = self.formula.special("offset")
        if any(len(node.args) != 1 or node.keywords for node in calls):
            raise InputError("offset() takes one expression, as in offset(log(years)).")
        parts = [scope.numbers(node.args[0], "An offset") for node in calls]
        return sum(parts[1:], parts[0]) if parts else None

    def _stratum(self, scope: Scope) -> np.ndarray | None:
        calls = self.formula.special("strata")
        if not calls:
            return None
        values = [scope.value(arg) for node in calls for arg in node.args]
        values = [getattr(x, "__wrapped__", x) for x in values]
        if not values or any(np.shape(x) != (scope.count,) for x in values):
            raise InputError("strata() takes one or more columns, as in strata(site).")
        if self.strata is None:
            codes, self.strata = pd.MultiIndex.from_arrays(values).factorize(sort=True)
            return codes
        matched = [as_levels(x, own) for x, own in zip(values, self.strata.levels, strict=True)]
        labels = pd.MultiIndex.from_arrays(matched)
        if ((codes := self.strata.get_indexer(labels)) < 0).any():
            raise InputError(f"The fit has no stratum {listed(labels[np.argmin(codes)])}.")
        return codes

    def _sources(self, scope: Scope, node: ast.Call) -> list[ast.expr]:
        """In new data a term comes from a column with its name, or else from its readings."""
        name = term_name(self.formula, node)
        if name in scope.table.names and name not in scope.variables(node.args[0]):
            return [ast.Name(name)]
        return [arg for arg in node.args if scope.variables(arg)] or node.args[:1]

    def at(self, data: Any, strata: bool = False) -> "NewData":
        """The covariates of new rows. A Cox model's strata are read only if they are asked for."""
        scope = self.scope(Table(data))
        curves = [node.args[0] for node in self.formula.special("s")]
        calls = [*self.calls.all.values(), *map(_as_noisy, curves)]
        sources = [self._sources(scope, node) for node in calls]
        skipped = ("s",) if strata else ("s", "strata")
        roots = [node for node in self.formula.factors.values() if call_name(node) not in skipped]
        present = [np.any([scope.present(arg) for arg in args], axis=0) for args in sources]
        scope.rows = np.all(
            [np.ones(len(scope.table), bool), *present, *presence(scope, roots).values()], axis=0
        )
        if not scope.rows.any():
            raise InputError("The new data have no row with every covariate.")
        readings = [
            level_codes(scope, args[0], self.formula.label(alias), self.levels[alias])
            if alias in self.levels
            else readings_of(scope, args)
            for alias, args in zip([*self.calls.all, *curves], sources, strict=True)
        ]
        self.set_noisy(scope, readings[: len(self.calls.all)])
        whole = self.matrix(scope)
        stratum = self._stratum(scope) if strata else None
        covariates = Covariates(
            whole[:, self.exact], whole[:, self.noisy], self._offset(scope), stratum=stratum
        )
        return NewData(scope, covariates, [Observed(own).mean for own in readings])


def _as_noisy(node: ast.expr) -> ast.Call:
    is_noisy = isinstance(node, ast.Call) and call_name(node) == "me"
    return node if is_noisy else ast.Call(ast.Name("me"), [node], [])  # type: ignore[return-value]


@dataclass
class NewData:
    scope: Scope
    covariates: Covariates
    means: list[np.ndarray]  # of each noisy term

    def labelled(self, columns: Any) -> pd.DataFrame:
        """With the new data's index, and NaN in the rows that lack a covariate."""
        frame = pd.DataFrame(columns, index=np.flatnonzero(self.scope.rows))
        return frame.reindex(range(len(self.scope.table))).set_axis(self.scope.table.frame.index)
