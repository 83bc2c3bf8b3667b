"""Read a mc() term: its labels, and what its keywords say of the chance that they are wrong."""

import ast
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues

from .._errors import InputError, listed
from .._jax import numbers
from ..measurement import Measurement, Observed
from ..measurement.labels import (
    CheckedLabels,
    KnownMatrix,
    checked_rate,
    of_rates,
    require_informative,
)
from .conform import as_levels
from .evaluate import Scope
from .noisy import Term, term_name

MAX_LEVELS = 20


def labels_of(scope: Scope, node: ast.expr) -> Any:
    """The column as it would stand in a formula: numbers, booleans or categories."""
    value, label = scope.value(node), scope.formula.label(node)
    if isinstance(value, FactorValues):
        raise InputError(f"Put mc() inside, as in C(mc(w, ...)), and not around {label}.")
    if np.shape(value) != (scope.count,):
        raise InputError(f"mc() needs a column with a value for each row, and {label} is not one.")
    if value.dtype.kind in "fiub":
        return value
    return pd.Series(value).astype("category")


def level_codes(scope: Scope, node: ast.expr, name: str, levels: pd.Index) -> np.ndarray:
    """Each row's position among the levels, as a column, with NaN for a gap."""
    values = pd.Series(labels_of(scope, node)).where(scope.present(node)[scope.rows])
    matched = as_levels(values, levels).cat
    if len(others := matched.categories[len(levels) :]):
        raise InputError(
            f"{scope.formula.label(node)} has the level {listed(map(repr, others))}, which the "
            f"labels of {name} lack. They have: {listed(levels)}."
        )
    return np.where(matched.codes < 0, np.nan, matched.codes)[:, None]


def _matrix(name: str, value: Any, levels: pd.Index) -> np.ndarray:
    if not isinstance(value, pd.DataFrame):
        return numbers(f"The matrix of {name}", value, (2,))
    matrix = numbers(f"The matrix of {name}", value.to_numpy(), (2,))
    if matrix.shape != (len(levels), len(levels)):
        return matrix  # its size is refused next
    for axis, own in enumerate(value.axes):
        places = as_levels(own, levels).cat.codes.to_numpy()
        if sorted(places) == list(range(len(levels))):
            matrix = matrix.take(np.argsort(places), axis)
        elif not isinstance(own, pd.RangeIndex):
            raise InputError(
                f"The matrix of {name} is labelled {listed(own)}, but the levels are "
                f"{listed(levels)}."
            )
    return matrix


def _known(scope: Scope, name: str, given: dict[str, ast.expr], levels: pd.Index) -> Measurement:
    if "matrix" in given:
        return KnownMatrix.of(name, _matrix(name, scope.value(given["matrix"]), levels), levels)
    rates = {
        what: float(checked_rate(what, name, numbers(what, scope.value(given[what]))))
        for what in ("sensitivity", "specificity")
    }
    if len(levels) != 2:
        raise InputError(
            f"A sensitivity and specificity are for two levels, but {name} has {len(levels)}: "
            f"{listed(levels)}. Give matrix=."
        )
    require_informative(name, of_rates(**rates))
    return KnownMatrix(chances=of_rates(**rates))


def read_categorical(scope: Scope, node: ast.Call) -> Term:
    name, given = term_name(scope.formula, node), {str(k.arg): k.value for k in node.keywords}
    if given.keys() - {"name"} not in ({"sensitivity", "specificity"}, {"matrix"}, {"truth"}):
        raise InputError(
            f"mc({name}) needs one kind of information about its errors: both sensitivity= and "
            "specificity=, or matrix=, or truth=."
        )
    values = labels_of(scope, node.args[0])
    if not isinstance(values, pd.Series):
        scope.require_finite(np.asarray(values, float), name)
    codes, levels = pd.factorize(values, sort=True)
    levels = pd.Index(np.asarray(levels), dtype=object if isinstance(values, pd.Series) else None)
    if levels.dtype.kind == "f" and not (levels % 1).any():  # so that C() names them 1 and 2
        levels = levels.astype(int)
    if not 2 <= len(levels) <= MAX_LEVELS:
        raise InputError(
            f"mc() needs from 2 to {MAX_LEVELS} levels, and {name} has {len(levels)} in the rows "
            "used. For a number that is measured with error, use me()."
        )
    readings = codes[:, None].astype(float)
    if "truth" not in given:
        return Term(name, Observed(readings), _known(scope, name, given, levels), levels)
    truth = np.full_like(readings, np.nan)
    if scope.variables(given["truth"]) or not scope.has_validation:
        truth = level_codes(scope, given["truth"], name, levels)
    return Term(name, Observed(readings, truth), CheckedLabels(size=len(levels)), levels)


def values_of(codes: np.ndarray, levels: pd.Index) -> Any:
    """The inverse of `level_codes`, in the type that the fit's column had."""
    places = codes[:, 0].astype(int)
    if levels.dtype.kind in "fiub":
        return levels.to_numpy()[places]
    return pd.Series(pd.Categorical.from_codes(places, levels))
