"""Refuse columns whose coefficients cannot be estimated, and say which they are."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._errors import InputError, listed
from ..formula.inputs import Inputs

NamedColumn = tuple[str, np.ndarray]

# A column is collinear if the others leave less than this share of its length.
COLLINEAR = 1e-9
ROWS_IN_BLOCK = 8192
# If no combination of unit columns is shorter than the root of this, then their products lose no
# more than four digits.
WELL_APART = 1e-4


def _triangle_by_products(columns: np.ndarray) -> np.ndarray | None:
    """Return the R of a QR factorisation the quick way, or None unless that is accurate."""
    products = columns.T @ columns
    squares = products.diagonal()
    if not ((squares > 1e-250) & (squares < 1e250)).all():
        return None
    try:
        np.linalg.cholesky(products - np.diag(WELL_APART * squares))
    except np.linalg.LinAlgError:
        return None
    return np.linalg.cholesky(products, upper=True)


def _triangle(columns: np.ndarray) -> np.ndarray:
    """Return the R of a QR factorisation. It takes a block of rows at a time, to stay in cache."""
    size = max(ROWS_IN_BLOCK, 8 * columns.shape[1])
    if len(columns) > size:
        starts = range(0, len(columns), size)
        blocks = [np.linalg.qr(columns[start : start + size], mode="r") for start in starts]
        columns = np.concatenate(blocks)
    return np.asarray(np.linalg.qr(columns, mode="r"))


def full_rank_triangle(columns: np.ndarray, names: list[str]) -> np.ndarray:
    """Return the R of the columns' QR factorisation, or refuse them if they are collinear."""
    with np.errstate(all="ignore"):
        if (triangle := _triangle_by_products(columns)) is not None:
            return triangle
        triangle = _triangle(columns)
        lengths = np.linalg.norm(triangle, axis=0)
    if not np.isfinite(lengths).all() or not lengths.all():
        raise InputError("A power of a noisy covariate overflows or underflows. Rescale it.")
    of_unit_columns = triangle / lengths
    is_collinear = abs(np.diag(of_unit_columns)) < COLLINEAR
    if is_collinear.any():
        column = int(np.argmax(is_collinear))
        slopes = np.linalg.solve(
            of_unit_columns[:column, :column], of_unit_columns[:column, column]
        )
        partners = [names[i] for i in np.flatnonzero(abs(slopes) > 1e-6)]
        raise InputError(
            f"The columns are collinear: {names[column]} is a linear combination of "
            f"{listed(partners)}. Leave one of them out."
        )
    return triangle


def require_names(names: list[str], rows: int) -> None:
    """Refuse a model with no coefficients, with two of one name, or with more than it has rows."""
    if not names:
        raise InputError("The formula has no terms to estimate.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two terms are named {twice}. Use name= in me().")
    if len(names) > rows:
        raise InputError(f"The model has more parameters ({len(names)}) than rows ({rows}).")


def require_spread(names: Sequence[str], columns: np.ndarray, has_intercept: bool) -> None:
    """Refuse a column that an intercept would absorb, or that is too large or small to square."""
    lows = columns.min(axis=0).tolist()
    highs = columns.max(axis=0).tolist()
    for name, low, high in zip(names, lows, highs, strict=True):
        is_constant = high - low <= 4e-16 * abs(high)
        if is_constant and (has_intercept or high == 0):
            raise InputError(
                f"The column {name} is constant ({high:g}) in the rows used, so its effect cannot "
                "be estimated."
            )
        size = max(-low, high)
        if not 1e-100 < size < 1e100:
            raise InputError(
                f"The column {name} reaches {size:g}, which is beyond the range 1e-100 to 1e100. "
                "Rescale it."
            )


def require_spread_within(strata: np.ndarray, columns: np.ndarray, names: list[str]) -> None:
    """Refuse columns that a separate intercept for each stratum would absorb."""
    within = columns - pd.DataFrame(columns).groupby(strata).transform("mean").to_numpy()
    is_flat = np.linalg.norm(within, axis=0) < COLLINEAR * np.linalg.norm(columns, axis=0)
    if is_flat.any():
        raise InputError(
            f"{names[int(np.argmax(is_flat))]} is constant within each of the strata(), whose "
            "baseline hazards absorb its effect. Leave it out."
        )
    full_rank_triangle(within, names)


def require_estimable(inputs: Inputs, of_smooth_term: Sequence[NamedColumn]) -> None:
    """Check the exact columns, with an intercept, beside those that a smooth term includes."""
    exact = inputs.covariates.x
    named = zip(inputs.recipe.names[1 : exact.shape[1]], exact.T[1:], strict=True)
    columns = [*named, *of_smooth_term]
    names = ["Intercept", *(name for name, _ in columns)]
    require_names(names, inputs.n)
    for name, values in columns:
        require_spread([name], values[:, None], has_intercept=True)
    centred = [values - values.mean() for _, values in columns]
    full_rank_triangle(np.column_stack([exact[:, 0], *centred]), names)
