"""The levels of a factor() that are needed before the design matrix codes it.

factor() finds its levels in the rows that it is given. Where their positions matter, other rows
must be read with the levels of the fit, which are kept by the text of the call.
"""

import ast
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._errors import InputError, listed
from .conform import as_categories, as_levels, is_declared_factor, is_ordered, unwrapped

if TYPE_CHECKING:
    from .evaluate import Scope


def in_order_of_the_fit(scope: "Scope", node: ast.expr, value: Any) -> Any:
    """Return an ordered factor() with the levels of the fit, and any other value as it is."""
    if not (is_declared_factor(value) and is_ordered(value)):
        return value
    levels = _recalled(scope, node)
    if levels is None:
        levels = _levels_in_table(scope, node, value)
        _remember(scope, node, levels)
    labels = as_levels(unwrapped(value), levels, ordered=True)
    unseen = labels.cat.categories[len(levels) :]
    if len(unseen):
        raise InputError(
            f"{scope.formula.label(node)} has the level {listed(map(repr, unseen))}, which the fit "
            f"has not seen. It knows: {listed(levels)}."
        )
    return labels


def levels_to_label(scope: "Scope", node: ast.Call, values: Any) -> list[Any]:
    """Return the levels that labels= renames, in a call of factor() that does not list them."""
    levels = _recalled(scope, node)
    if levels is None:
        levels = _occurring(values)
        _remember(scope, node, levels)
    return list(levels)


def _levels_in_table(scope: "Scope", node: ast.expr, value: Any) -> pd.Index:
    """Return a factor's levels. As in R, a row that is dropped for another column's gap counts."""
    if scope.noisy_in(node):  # it has values only in the rows in use
        return _occurring(value)
    rows = scope.present(node)
    if scope.has_weight is not None:
        rows = rows & scope.has_weight
    rows[scope.rows] = True
    with scope.using(rows):
        return _occurring(scope.value(node))


def _occurring(values: Any) -> pd.Index:
    return as_categories(values).cat.remove_unused_categories().cat.categories


def _recalled(scope: "Scope", node: ast.expr) -> pd.Index | None:
    return scope.memory.transforms.get(ast.unparse(node), {}).get("levels")


def _remember(scope: "Scope", node: ast.expr, levels: pd.Index) -> None:
    if not scope.is_new:
        scope.memory.transforms[ast.unparse(node)] = {"levels": levels}
