"""Well-conditioned columns for the solver, and the map back to the user's coefficients.

The exact columns are made orthonormal and the noisy ones centred, so that a timestamp or a cubic in
blood pressure costs no accuracy. Each of the solver's columns is then a combination of the user's,
plus a constant. That constant goes into the intercept, or into whatever takes its place.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..formula.design_row import Products
from ..formula.inputs import Inputs
from ..formula.recipe import Covariates
from ..methods.model import Columns
from .estimable import full_rank_triangle, require_names, require_spread, require_spread_within


@dataclass(frozen=True, kw_only=True)
class Coordinates:
    """The solver's columns for one table.

    Attributes:
        z: The exact columns, which are uncorrelated and have a mean square of 1.
        shift: With `rotation`, it gives z from the user's exact columns x: (x - shift) @ rotation.
        rotation: See `shift`.
        centres: What is taken away from each me() covariate.
        columns: The noisy columns.
        constant: The combination of z that is 1, if there is one.
        names: The names of the user's coefficients, in the formula's order.
        to_user: The matrix that turns the solver's coefficients into those.
    """

    z: np.ndarray
    shift: np.ndarray
    rotation: np.ndarray
    centres: np.ndarray
    columns: Columns
    constant: np.ndarray | None
    names: list[str]
    to_user: np.ndarray

    def design(
        self, covariates: Covariates, readings: list[np.ndarray], z: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the solver's columns for any rows, with the me() covariates at these readings.

        `z` saves making the exact columns again.
        """
        if z is None:
            z = (covariates.x - self.shift) @ self.rotation
        columns = self.columns
        if isinstance(columns, Products):
            assert columns.shift is not None
            assert columns.rotation is not None
            assert columns.beside is not None
            noisy = (covariates.recorded - columns.shift) @ columns.rotation + z @ columns.beside
            return np.hstack([z, noisy])
        return np.column_stack([z, *_powers(columns, readings, self.centres)]) if readings else z


def coordinates_of(inputs: Inputs, reference: np.ndarray | None) -> Coordinates:
    """Check that the coefficients can be estimated, and choose the solver's columns.

    `reference` is given if the outcome absorbs the intercept. The linear predictor is then zero at
    the means of the covariates under these weights.
    """
    recipe = inputs.recipe
    x = inputs.covariates.x
    rows, exact = x.shape
    names = recipe.names
    _require_sound_columns(inputs, names)

    # A shift needs an intercept, a full set of dummies or the outcome itself to absorb it.
    ones = None
    if recipe.has_constant:
        ones = np.eye(exact)[0]
    elif reference is None:
        ones = _combination_that_is_one(x)
    may_shift = ones is not None or reference is not None

    def centre_of(values: np.ndarray) -> np.ndarray:
        if reference is None:
            return values.sum(axis=0) / rows * may_shift
        return np.average(values, axis=0, weights=reference) * may_shift

    shift = centre_of(x) if recipe.matrix.intercept else np.zeros(exact)
    shift[: int(recipe.has_constant)] = 0.0
    columns = inputs.columns
    if isinstance(columns, Products):
        centres = columns.centres
        noisy_shift = centre_of(inputs.covariates.recorded)
        noisy = list((inputs.covariates.recorded - noisy_shift).T)
    else:
        readings = [term.mean for term in inputs.continuous]
        centres = np.array([centre_of(values) for values in readings])
        with np.errstate(all="ignore"):
            noisy = _powers(columns, readings, centres)
    centred = x - shift
    all_columns = np.column_stack([centred, *noisy]) if noisy else centred
    triangle = full_rank_triangle(all_columns, names)
    if inputs.covariates.stratum is not None:
        require_spread_within(inputs.covariates.stratum, all_columns, names)

    # Column j of the solver is (the user's columns) @ to_user[:, j] + constants[j].
    exact_triangle = triangle[:exact, :exact]
    if isinstance(columns, Products):
        to_user = _whitening(triangle, rows)
        constants = -np.r_[shift, noisy_shift] @ to_user
        columns = replace(
            columns,
            shift=noisy_shift,
            rotation=to_user[exact:, exact:].copy(),
            beside=exact_triangle @ to_user[:exact, exact:] / np.sqrt(rows),
        )
    else:
        to_user = np.zeros((len(names), len(names)))
        constants = np.zeros(len(names))
        to_user[:exact, :exact] = _whitening(exact_triangle, rows)
        constants[:exact] = -shift @ to_user[:exact, :exact]
        to_user[exact:, exact:], constants[exact:] = _expanded_powers(columns.degrees, centres)
    rotation = to_user[:exact, :exact].copy()
    if ones is not None:
        to_user[:exact] += np.outer(ones, constants)
    order = recipe.order
    return Coordinates(
        z=(rotation.T @ centred.T).T,  # so that each column is contiguous, as kernels want
        shift=shift,
        rotation=rotation,
        centres=centres,
        columns=columns,
        constant=None if ones is None else exact_triangle @ ones / np.sqrt(rows),
        names=[names[i] for i in order],
        to_user=to_user[order],
    )


def _require_sound_columns(inputs: Inputs, names: list[str]) -> None:
    recipe = inputs.recipe
    covariates = inputs.covariates
    require_names(names, inputs.n)
    has_intercept = recipe.matrix.intercept
    first = int(recipe.has_constant)
    exact = covariates.x.shape[1]
    require_spread(names[first:exact], covariates.x[:, first:], has_intercept)
    if isinstance(inputs.columns, Products):
        require_spread(names[exact:], covariates.recorded, has_intercept)
    else:  # powers are taken after centring
        for term in inputs.continuous:
            require_spread([term.name], term.mean[:, None], has_intercept)


def _combination_that_is_one(x: np.ndarray) -> np.ndarray | None:
    """Return the combination of columns that is 1, as with a full set of dummies, if any is."""
    if not x.shape[1]:
        return None
    scale = abs(x).max(axis=0)
    combination = np.linalg.lstsq(x / scale, np.ones(len(x)))[0] / scale
    return combination if np.allclose(x @ combination, 1, rtol=0, atol=1e-9) else None


def _whitening(triangle: np.ndarray, rows: int) -> np.ndarray:
    """Return what turns columns with this R into uncorrelated ones with a mean square of 1."""
    lengths = np.sqrt((triangle**2).sum(axis=0))
    return np.linalg.inv(triangle / lengths) / lengths[:, None] * math.sqrt(rows)


def _powers(columns: Columns, readings: list[np.ndarray], centres: np.ndarray) -> list[np.ndarray]:
    """Return (w - c)^r for each covariate w with centre c, and each power r up to its degree."""
    powers = []
    for degree, values, centre in zip(columns.degrees, readings, centres, strict=True):
        powers += [(values - centre) ** power for power in range(1, degree + 1)]
    return powers


def _expanded_powers(degrees: Sequence[int], centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each (w - c)^r in terms of the powers of w, in a column, and its constant."""
    size = sum(degrees)
    matrix = np.zeros((size, size))
    constants = np.zeros(size)
    first = 0
    for degree, centre in zip(degrees, centres, strict=True):
        for power in range(1, degree + 1):
            terms = [math.comb(power, k) * (-centre) ** (power - k) for k in range(power + 1)]
            constants[first + power - 1] = terms[0]
            matrix[first : first + power, first + power - 1] = terms[1:]
        first += degree
    return matrix, constants
