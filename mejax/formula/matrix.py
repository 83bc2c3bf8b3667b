"""The design matrix at the recorded values. Formulaic codes the factors and interactions."""

import itertools
import math
import unicodedata
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import FactorValues
from formulaic.parser.types import Factor, Term

from .._errors import InputError, listed, warn
from .evaluate import Scope

MAX_COLUMNS, MAX_CELLS = 1000, 200_000_000


def _warn_of_lookalikes(label: str, levels: pd.Index) -> None:
    """Such as 'male' and 'Male.', which are most likely one level typed in two ways."""
    first: dict[str, Any] = {}
    for level in levels:
        plain = " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".")
        if first.setdefault(plain, level) != level:
            warn(
                f"{label} has the levels {first[plain]!r} and {level!r}, which look alike and are "
                f"fitted apart. Make them the same, or write C({label}) if they differ."
            )
            return


class Coding(NamedTuple):
    """A factor of a term. If it is `reduced`, it leaves out what the intercept spans."""

    expr: str
    reduced: bool


Part = tuple[Coding, int]  # one of a coding's columns


def _spec(terms: list[tuple[str, ...]], intercept: bool) -> ModelSpec:
    products = [Term(Factor(expr, eval_method="lookup") for expr in term) for term in terms]
    constant = [Term([Factor("1", eval_method="literal")])] if intercept else []
    formula = SimpleFormula(constant + products, _ordering="none")
    return ModelSpec(formula, output="numpy", na_action="ignore")


def _materialise(scope: Scope, spec: ModelSpec, values: dict[str, Any]) -> Any:
    try:
        # Formulaic would only warn of a level outside levels=, and take it for the reference.
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            return spec.get_model_matrix(pd.DataFrame(index=range(scope.count)), context=values)
    except Exception as error:  # a wrong contrast or reference level shows only here
        raise InputError(
            f"Cannot build the design matrix: {scope.formula.label(str(error)):.300}"
        ) from None


def _is_number(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1 and not isinstance(value, FactorValues)


class Matrix:
    """Built once on the data of the fit, and then applied to new data."""

    def __init__(self, terms: list[tuple[str, ...]], intercept: bool) -> None:
        self.terms, self.intercept = terms, intercept
        self.names: list[str] = []
        self.owners: list[int] = []  # each column's place in `terms`, and -1 for the intercept
        self.levels: dict[str, pd.Index] = {}
        self._spec: Any = None
        self._codings: dict[Coding, ModelSpec] = {}

    def __call__(self, scope: Scope) -> np.ndarray:
        """Of shape (rows, columns), and contiguous by column."""
        n, values, widths = scope.count, {}, {}
        for expr in dict.fromkeys(expr for term in self.terms for expr in term):
            values[expr], widths[expr] = self._factor(scope, expr, n)
        columns = [math.prod(widths[expr] for expr in term) for term in self.terms]
        if sum(columns) > MAX_COLUMNS or (sum(columns) + 1) * n > MAX_CELLS:
            widest = scope.formula.label(":".join(self.terms[int(np.argmax(columns))]))
            raise InputError(
                f"The model has about {sum(columns):,} columns for {n:,} rows, {max(columns):,} of "
                f"them from {widest}; the limits are "
                f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. If that identifies subjects, "
                "give it as cluster= instead."
            )
        if all(map(_is_number, values.values())):
            return self._plain(scope, values, n)
        matrix = _materialise(scope, self._spec or _spec(self.terms, self.intercept), values)
        if self._spec is None:
            self._spec = matrix.model_spec
            self.names = [scope.formula.label(name) for name in self._spec.column_names]
            structure = list(enumerate(self._spec.structure, -self.intercept))
            self.owners = [i for i, term in structure for _ in term.columns]
        result = np.asfortranarray(matrix, float)
        scope.require_finite(result, "A column of the design matrix")
        return result

    def coded(self, scope: Scope, coding: Coding) -> np.ndarray:
        """The columns of one factor."""
        value = self._factor(scope, coding.expr, scope.count)[0]
        if _is_number(value):
            return value[:, None]
        spec = self._codings.get(coding) or _spec([(coding.expr,)], coding.reduced)
        matrix = _materialise(scope, spec, {coding.expr: value})
        self._codings[coding] = matrix.model_spec
        return np.asarray(matrix, float)[:, int(coding.reduced) :]

    def parts(self, scope: Scope, column_owners: set[int] | None = None) -> dict[int, list[Part]]:
        """The columns of some terms, or of all, each as a product of the factors' columns."""
        result: dict[int, list[Part]] = {}
        for owner in sorted(set(self.owners) if column_owners is None else column_owners):
            products = [
                list(zip(codings, picks[::-1], strict=True))
                for codings in self._products(owner)
                for picks in itertools.product(  # the first factor varies fastest
                    *(range(self.coded(scope, c).shape[1]) for c in codings[::-1])
                )
            ]
            places = [j for j, own in enumerate(self.owners) if own == owner]
            result.update(zip(places, products, strict=True))
        return result

    def _products(self, owner: int) -> list[list[Coding]]:
        if owner < 0:
            return [[]]
        if self._spec is None:
            return [[Coding(expr, False) for expr in self.terms[owner]]]
        scoped = self._spec.structure[owner + self.intercept].scoped_terms
        return [[Coding(f.factor.expr, f.reduced) for f in term.factors] for term in scoped]

    def _plain(self, scope: Scope, values: dict[str, np.ndarray], n: int) -> np.ndarray:
        """Numbers need no coding, and a large table is spared several copies."""
        self.names = [scope.formula.label(":".join(term)) for term in self.terms]
        if self.intercept:
            self.names.insert(0, "Intercept")
        self.owners = list(range(-self.intercept, len(self.terms)))
        result = np.ones((n, len(self.names)), order="F")
        with np.errstate(all="ignore"):
            for j, term in enumerate(self.terms, self.intercept):
                for expr in term:
                    result[:, j] *= values[expr]
                if len(term) > 1:
                    scope.require_finite(result[:, j], self.names[j])
        return result

    def _factor(self, scope: Scope, expr: str, n: int) -> tuple[Any, int]:
        value, label = scope.value(scope.formula.factors[expr]), scope.formula.label(expr)
        inner = value.__wrapped__ if isinstance(value, FactorValues) else value
        if isinstance(inner, dict) and all(np.shape(part) == (n,) for part in inner.values()):
            for part in inner.values():
                scope.require_finite(np.asarray(part, float), label)
            return value, len(inner)
        if (
            not isinstance(inner, np.ndarray | pd.Series)
            or inner.shape[:1] != (n,)
            or inner.ndim > 2
        ):
            raise InputError(f"The term {label} is not a column with a value for each row.")
        declared = (
            isinstance(value, FactorValues)
            and value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL
        )
        if not declared and inner.dtype.kind in "fiub":
            numbers = np.asarray(inner, float)
            scope.require_finite(numbers, label)
            return (numbers, 1) if inner.ndim == 1 else (value, inner.shape[1])
        if inner.ndim > 1 or inner.dtype.kind == "c":
            raise InputError(f"The term {label} is neither numbers nor one column of labels.")
        if scope.noisy_in(scope.formula.factors[expr]) - scope.noisy_labels:
            raise InputError(
                f"{label} makes categories of a noisy covariate. That is a step function, which "
                "no method here corrects. Use a spline, or a hinge such as maximum(x - 2, 0)."
            )
        labels = pd.Series(inner).astype("category")
        if expr not in self.levels and not declared:
            _warn_of_lookalikes(label, labels.cat.categories)
        levels = self.levels.setdefault(expr, labels.cat.categories)
        if len(unseen := labels.cat.categories.difference(levels, sort=False)):
            raise InputError(
                f"{label} has the level {listed(map(repr, unseen))}, which the fit has not seen. "
                f"It knows: {listed(levels)}."
            )
        if len(levels) < 2:
            raise InputError(
                f"{label} is constant: its only level in the rows used is "
                f"{listed(map(repr, levels))}. Leave it out."
            )
        return (value if declared else labels.cat.set_categories(levels)), len(levels) - 1
