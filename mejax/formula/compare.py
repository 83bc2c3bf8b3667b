"""Comparisons in a formula. Labels are compared by their declared order, never by spelling."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listed
from .conform import as_levels, is_labels, is_numbers, is_ordered, unwrapped

_EQUALITIES: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.In: np.isin,
    ast.NotIn: lambda values, choices: ~np.isin(values, choices),
}
_INEQUALITIES: dict[type, Callable[[Any, Any], Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
COMPARISONS = _EQUALITIES | _INEQUALITIES
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9]{2}:[0-9]{2}(:[0-9]{2})?)?")


def compare(label: str, operation: type, left: Any, right: Any) -> Any:
    """Return the comparison of two values in each row. `label` is how the formula writes it."""
    sides = [unwrapped(left), unwrapped(right)]
    is_inequality = operation in _INEQUALITIES
    if is_inequality and (orders := [_order(side) for side in sides if _has_own_order(side)]):
        if not orders[0].equals(orders[-1]):
            raise InputError(f"{label} compares two ordered categories whose levels differ.")
        return COMPARISONS[operation](*(_ranks(label, side, orders[0]) for side in sides))
    arrays = [np.asarray(side) for side in sides]
    if is_numbers(arrays[0]) != is_numbers(arrays[1]):
        raise InputError(f"{label} compares numbers with text.")
    if is_inequality and not is_numbers(arrays[0]):
        arrays = [_as_dates(label, array) for array in arrays]
    return COMPARISONS[operation](*arrays)


def _order(values: pd.Series) -> pd.Index:
    return values.cat.categories


def _has_own_order(values: Any) -> bool:
    """Whether these are ordered labels. Numbers in their usual order are compared as numbers."""
    if not is_ordered(values):
        return False
    return not (is_numbers(_order(values)) and _order(values).is_monotonic_increasing)


def _ranks(label: str, values: Any, order: pd.Index) -> np.ndarray:
    """Return the position in `order` of each value, or of one. A gap is NaN."""
    column = values if is_labels(values) else np.atleast_1d(values)
    matched = as_levels(column, order).cat
    strangers = matched.categories[len(order) :]
    if len(strangers):
        raise InputError(
            f"In {label}, {listed(map(repr, strangers))} is not among the ordered levels: "
            f"{listed(order)}."
        )
    return np.where(matched.codes < 0, np.nan, matched.codes)


def _as_dates(label: str, text: np.ndarray) -> np.ndarray:
    """Return text such as 2020-01-31 as dates, and refuse any other, which has no order."""
    cells = pd.Series(text.ravel(), dtype=object)
    if not all(_ISO_DATE.fullmatch(str(cell)) for cell in cells.dropna().unique()):
        raise InputError(
            f"{label} compares labels that have no known order. Make the column an ordered "
            "categorical that has every level, or list the levels that you mean, as in "
            "grade %in% c('severe', 'fatal')."
        )
    return pd.to_datetime(cells, format="ISO8601").to_numpy().reshape(text.shape)
