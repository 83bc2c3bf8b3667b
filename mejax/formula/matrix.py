"""The design matrix of the exact terms. Formulaic codes the factors and forms the interactions."""

import math
import unicodedata
import warnings
from typing import Any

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


class Matrix:
    """Built once on the data of the fit, and then applied to new data."""

    def __init__(self, terms: list[tuple[str, ...]], intercept: bool) -> None:
        self.terms, self.intercept = terms, intercept
        self.names: list[str] = []
        self.owners: list[int] = []  # each column's place in `terms`, and -1 for the intercept
        self._levels: dict[str, pd.Index] = {}
        self._spec: Any = None

    def __call__(self, scope: Scope, n: int) -> np.ndarray:
        """Of shape (rows, columns), and contiguous by column."""
        expressions = list(dict.fromkeys(expr for term in self.terms for expr in term))
        values, widths = {}, {}
        for expr in expressions:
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
        if all(
            isinstance(x, np.ndarray) and x.ndim == 1 and not isinstance(x, FactorValues)
            for x in values.values()
        ):
            return self._plain(scope, values, n)
        if self._spec is None:
            lookup = [
                Term(Factor(expr, eval_method="lookup") for expr in term) for term in self.terms
            ]
            constant = [Term([Factor("1", eval_method="literal")])] * self.intercept
            self._spec = ModelSpec(
                SimpleFormula(constant + lookup, _ordering="none"),
                output="numpy",
                na_action="ignore",
            )
        try:
            # Formulaic would only warn of a level outside levels=, and take it for the reference.
            with warnings.catch_warnings(action="error", category=DataMismatchWarning):
                matrix = self._spec.get_model_matrix(pd.DataFrame(index=range(n)), context=values)
        except Exception as error:  # a wrong contrast or reference level shows only here
            raise InputError(
                f"Cannot build the design matrix: {scope.formula.label(str(error)):.300}"
            ) from None
        self._spec = matrix.model_spec
        self.names = [scope.formula.label(name) for name in self._spec.column_names]
        self.owners = [
            i - self.intercept for i, part in enumerate(self._spec.structure) for _ in part.columns
        ]
        result = np.asfortranarray(matrix, float)
        scope.require_finite(result, "A column of the design matrix")
        return result

    def _plain(self, scope: Scope, values: dict[str, np.ndarray], n: int) -> np.ndarray:
        """Numbers need no coding, and a large table is spared several copies."""
        self.names = ["Intercept"] * self.intercept + [
            scope.formula.label(":".join(term)) for term in self.terms
        ]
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
        labels = pd.Series(inner).astype("category")
        if expr not in self._levels and not declared:
            _warn_of_lookalikes(label, labels.cat.categories)
        levels = self._levels.setdefault(expr, labels.cat.categories)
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
