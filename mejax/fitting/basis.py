"""Well-conditioned columns for the solver, and the map back to the user's coefficients.

The exact columns are made orthonormal and the noisy ones centred, so that a timestamp or a cubic in
blood pressure costs no accuracy.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._errors import InputError, listed
from .._jax import Array
from ..formula.design_row import Products
from ..formula.inputs import Inputs
from ..formula.recipe import Covariates
from ..methods.model import Columns

# A column is collinear if the others leave less than this share of its length.
COLLINEAR = 1e-9
_BLOCK = 8192


def _triangle(columns: np.ndarray) -> Array:
    """The R of a QR factorisation, a block of rows at a time to stay in cache."""
    size = max(_BLOCK, 8 * columns.shape[1])
    if len(columns) <= size:
        return np.linalg.qr(columns, mode="r")
    parts = [np.linalg.qr(columns[i : i + size], mode="r") for i in range(0, len(columns), size)]
    return np.linalg.qr(np.concatenate(parts), mode="r")


def _full_rank_triangle(columns: np.ndarray, names: list[str]) -> np.ndarray:
    with np.errstate(all="ignore"):
        r = _triangle(columns)
        lengths = np.linalg.norm(r, axis=0)
    if not np.isfinite(lengths).all() or not lengths.all():
        raise InputError("A power of a noisy covariate overflows or underflows. Rescale it.")
    unit = r / lengths
    for j in np.flatnonzero(abs(np.diag(unit)) < COLLINEAR)[:1]:
        partners = np.flatnonzero(abs(np.linalg.solve(unit[:j, :j], unit[:j, j])) > 1e-6)
        raise InputError(
            f"The columns are collinear: {names[j]} is a linear combination of "
            f"{listed(names[i] for i in partners)}. Leave one of them out."
        )
    return r


def _require_names(names: list[str], rows: int) -> None:
    if not names:
        raise InputError("The formula has no terms to estimate.")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two terms are named {twice}. Use name= in me().")
    if len(names) > rows:
        raise InputError(f"The model has more parameters ({len(names)}) than rows ({rows}).")


def _require_spread(columns: Iterable[tuple[str, np.ndarray]], beside_constant: bool) -> None:
    for name, values in columns:
        low, high = values.min(), values.max()
        if high - low <= 4e-16 * abs(high) and (beside_constant or high == 0):
            raise InputError(
                f"The column {name} is constant ({high:g}) in the rows used, so its effect cannot "
                "be estimated."
            )
        if not 1e-100 < max(-low, high) < 1e100:
            raise InputError(
                f"The column {name} reaches {max(-low, high):g}, which is beyond the range 1e-100 "
                "to 1e100. Rescale it."
            )


def require_estimable(inputs: Inputs, others: Sequence[tuple[str, np.ndarray]]) -> None:
    """Check the exact columns, with an intercept, beside those that a smooth term includes."""
    x = inputs.covariates.x
    columns = [*zip(inputs.recipe.names[1 : x.shape[1]], x.T[1:], strict=True), *others]
    names = ["Intercept", *(name for name, _ in columns)]
    _require_names(names, inputs.n)
    _require_spread(columns, True)
    _full_rank_triangle(np.column_stack([x[:, 0], *(v - v.mean() for _, v in columns)]), names)


def _require_spread_within(strata: np.ndarray, columns: np.ndarray, names: list[str]) -> None:
    within = columns - pd.DataFrame(columns).groupby(strata).transform("mean").to_numpy()
    flat = np.linalg.norm(within, axis=0) < COLLINEAR * np.linalg.norm(columns, axis=0)
    if flat.any():
        raise InputError(
            f"{names[int(np.argmax(flat))]} is constant within each of the strata(), whose "
            "baseline hazards absorb its effect. Leave it out."
        )
    _full_rank_triangle(within, names)


def _whitening(r: np.ndarray, rows: int) -> np.ndarray:
    """What turns columns with this triangle into uncorrelated ones with a mean square of 1."""
    lengths = np.linalg.norm(r, axis=0)
    return np.linalg.inv(r / lengths) / lengths[:, None] * np.sqrt(rows)


def _powers(columns: Columns, means: list[np.ndarray], centres: np.ndarray) -> list[np.ndarray]:
    each = zip(columns.degrees, means, centres, strict=True)
    return [(w - centre) ** r for degree, w, centre in each for r in range(1, degree + 1)]


def _from_centred_powers(
    degrees: Sequence[int], centres: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each (w - c)^r in terms of the powers of w, and its constant."""
    size, start = sum(degrees), 0
    matrix, constants = np.zeros((size, size)), np.zeros(size)
    for degree, centre in zip(degrees, centres, strict=True):
        for power in range(1, degree + 1):
            expansion = [math.comb(power, j) * (-centre) ** (power - j) for j in range(power + 1)]
            constants[start + power - 1] = expansion[0]
            matrix[start : start + power, start + power - 1] = expansion[1:]
        start += degree
    return matrix, constants


@dataclass(frozen=True, kw_only=True)
class Basis:
    z: np.ndarray  # the exact columns, orthonormal
    shift: np.ndarray
    rotation: np.ndarray  # z is (x - shift) @ rotation
    centres: np.ndarray  # of the me() covariates
    columns: Columns  # the noisy ones
    constant: np.ndarray | None  # the combination of z that is 1, if there is one
    names: list[str]  # of the user's coefficients, in the formula's order
    to_user: np.ndarray

    @classmethod
    def of(cls, inputs: Inputs) -> "Basis":
        recipe, columns, (x, recorded) = inputs.recipe, inputs.columns, inputs.covariates[:2]
        (n, k), names, first = x.shape, recipe.names, int(recipe.has_constant)
        means = [term.mean for term in inputs.continuous]
        _require_names(names, n)
        named = list(zip(names, (*x.T, *recorded.T), strict=True))
        if not isinstance(columns, Products):
            named[k:] = [(term.name, term.mean) for term in inputs.continuous]
        _require_spread(named[first:], recipe.matrix.intercept)

        # A shift needs an intercept, a full set of dummies or a baseline hazard to absorb it.
        ones = np.eye(k)[0] if first else None if inputs.is_survival else _spanning(x)
        may_shift = ones is not None or inputs.is_survival
        shift = x.mean(axis=0) * (np.arange(k) >= first) if recipe.matrix.intercept else np.zeros(k)
        if isinstance(columns, Products):
            centres, noisy_shift = columns.centres, recorded.mean(axis=0) * may_shift
            noisy = list((recorded - noisy_shift).T)
        else:
            centres = np.array([w.mean() * may_shift for w in means])
            with np.errstate(all="ignore"):
                noisy = _powers(columns, means, centres)
        centred = x - shift
        whole = np.column_stack([centred, *noisy]) if noisy else centred
        r = _full_rank_triangle(whole, names)
        if inputs.covariates.stratum is not None:
            _require_spread_within(inputs.covariates.stratum, whole, names)

        if isinstance(columns, Products):
            to_user = _whitening(r, n)
            constants = -np.r_[shift, noisy_shift] @ to_user
            beside = r[:k, :k] @ to_user[:k, k:] / np.sqrt(n)
            columns = replace(
                columns, shift=noisy_shift, rotation=to_user[k:, k:].copy(), beside=beside
            )
        else:
            to_user, constants = np.zeros((len(names), len(names))), np.zeros(len(names))
            to_user[:k, :k] = _whitening(r[:k, :k], n)
            constants[:k] = -shift @ to_user[:k, :k]
            to_user[k:, k:], constants[k:] = _from_centred_powers(columns.degrees, centres)
        rotation = to_user[:k, :k].copy()
        if ones is not None:
            to_user[:k] += np.outer(ones, constants)
        return cls(
            z=(rotation.T @ centred.T).T,
            shift=shift,
            rotation=rotation,
            centres=centres,
            columns=columns,
            constant=None if ones is None else r[:k, :k] @ ones / np.sqrt(n),
            names=[names[i] for i in recipe.order],
            to_user=to_user[recipe.order],
        )

    def design(
        self, covariates: Covariates, means: list[np.ndarray], z: np.ndarray | None = None
    ) -> np.ndarray:
        """The solver's columns at the recorded values. `z` saves making the exact ones again."""
        z, own = (covariates.x - self.shift) @ self.rotation if z is None else z, self.columns
        if isinstance(own, Products):
            noisy = (covariates.recorded - own.shift) @ own.rotation + z @ own.beside
            return np.hstack([z, noisy])
        return np.column_stack([z, *_powers(own, means, self.centres)]) if means else z


def _spanning(x: np.ndarray) -> np.ndarray | None:
    """The combination of columns that is 1, as with a full set of dummies."""
    if not x.shape[1]:
        return None
    scale = abs(x).max(axis=0)
    combination = np.linalg.lstsq(x / scale, np.ones(len(x)))[0] / scale
    return combination if np.allclose(x @ combination, 1, rtol=0, atol=1e-9) else None
