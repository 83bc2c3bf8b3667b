"""Well-conditioned columns for the solver, and the map back to the user's coefficients.

The exact columns are made orthonormal and the noisy ones centred, so that a timestamp or a cubic in
blood pressure costs no accuracy.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._errors import InputError, listed
from .._jax import Array
from .inputs import Inputs

# A column is collinear if the others leave less than this share of its length.
COLLINEAR = 1e-9
_BLOCK = 8192


def _triangle(columns: np.ndarray) -> Array:
    """The R of a QR factorisation, a block of rows at a time to stay in cache."""
    size = max(_BLOCK, 8 * columns.shape[1])
    parts = [np.linalg.qr(columns[i : i + size], mode="r") for i in range(0, len(columns), size)]
    return np.linalg.qr(np.concatenate(parts), mode="r")


def _require_full_rank(r: np.ndarray, names: list[str]) -> None:
    for j in np.flatnonzero(abs(np.diag(r)) < COLLINEAR)[:1]:
        partners = np.flatnonzero(abs(np.linalg.solve(r[:j, :j], r[:j, j])) > 1e-6)
        raise InputError(
            f"The columns are collinear: {names[j]} is a linear combination of "
            f"{listed(names[i] for i in partners)}. Leave one of them out."
        )


def noisy_columns(
    degrees: list[int], values: list[np.ndarray], centres: np.ndarray
) -> list[np.ndarray]:
    return [
        (w - c) ** r
        for degree, w, c in zip(degrees, values, centres, strict=True)
        for r in range(1, degree + 1)
    ]


@dataclass(frozen=True)
class Basis:
    z: np.ndarray  # the exact columns, orthonormal
    shift: np.ndarray
    rotation: np.ndarray  # z is (x - shift) @ rotation
    centres: np.ndarray
    degrees: list[int]
    constant: np.ndarray | None  # the combination of z that is 1, if there is one
    names: list[str]  # of the user's coefficients, in the formula's order
    to_user: np.ndarray

    @classmethod
    def of(cls, inputs: Inputs, ordered: bool = True) -> "Basis":
        x, n, matrix = inputs.x, inputs.n, inputs.recipe.matrix
        k, degrees = x.shape[1], [term.degree for term in inputs.noisy]
        names = [*matrix.names, *(label for term in inputs.noisy for label in term.labels)]
        if not names:
            raise InputError("The formula has no terms to estimate.")
        if len(set(names)) < len(names):
            raise InputError(
                f"Two terms are named {next(name for name in names if names.count(name) > 1)}. Use "
                "name= in me()."
            )
        if len(names) > n:
            raise InputError(f"The model has more parameters ({len(names)}) than rows ({n}).")
        means = [term.mean for term in inputs.noisy]
        for name, values in (
            *zip(matrix.names[matrix.intercept :], x.T[matrix.intercept :], strict=True),
            *zip((t.name for t in inputs.noisy), means, strict=True),
        ):
            low, high = values.min(), values.max()
            if high - low <= 4e-16 * abs(high) and (matrix.intercept or high == 0):
                raise InputError(
                    f"The column {name} is constant ({high:g}) in the rows used, so its effect "
                    "cannot be estimated."
                )
            if not 1e-100 < max(-low, high) < 1e100:
                raise InputError(
                    f"The column {name} reaches {max(-low, high):g}, which is beyond the range "
                    "1e-100 to 1e100. Rescale it."
                )
        shift = x.mean(axis=0) * (np.arange(k) > 0) if matrix.intercept else np.zeros(k)
        centred = x - shift
        ones = np.eye(k)[0] if matrix.intercept else _spanning(x)
        centres = np.array([w.mean() if ones is not None else 0.0 for w in means])
        with np.errstate(all="ignore"):
            r = _triangle(
                np.column_stack([centred, *noisy_columns(degrees, means, centres)])
                if means
                else centred
            )
            lengths = np.linalg.norm(r, axis=0)
        if not np.isfinite(lengths).all() or not lengths.all():
            raise InputError("A power of a noisy covariate overflows or underflows. Rescale it.")
        _require_full_rank(r / lengths, names)
        rotation = np.linalg.inv(r[:k, :k] / lengths[:k]) / lengths[:k, None] * np.sqrt(n)
        to_user = np.eye(len(names))
        to_user[:k, :k] = rotation - (0 if ones is None else np.outer(ones, shift @ rotation))
        for start, degree, centre in zip(
            k + np.cumsum([0, *degrees]), degrees, centres, strict=False
        ):
            for power in range(1, degree + 1):
                expansion = [
                    math.comb(power, j) * (-centre) ** (power - j) for j in range(power + 1)
                ]
                to_user[start : start + power, start + power - 1] = expansion[1:]
                to_user[:k, start + power - 1] = 0 if ones is None else expansion[0] * ones
        order = (
            np.argsort(np.repeat(inputs.recipe.order, [1] * k + degrees), kind="stable")
            if ordered
            else np.arange(len(names))
        )
        constant = None if ones is None else r[:k, :k] @ ones / np.sqrt(n)
        return cls(
            (rotation.T @ centred.T).T,
            shift,
            rotation,
            centres,
            degrees,
            constant,
            [names[i] for i in order],
            to_user[order],
        )

    def columns(self, x: np.ndarray | None, noisy: list[np.ndarray]) -> np.ndarray:
        """The solver's columns, for new exact columns or else those of the fit."""
        z = self.z if x is None else (x - self.shift) @ self.rotation
        return (
            np.column_stack([z, *noisy_columns(self.degrees, noisy, self.centres)]) if noisy else z
        )


def _spanning(x: np.ndarray) -> np.ndarray | None:
    """The combination of columns that is 1, as with a full set of dummies."""
    if not x.shape[1]:
        return None
    scale = abs(x).max(axis=0)
    combination = np.linalg.lstsq(x / scale, np.ones(len(x)))[0] / scale
    return combination if np.allclose(x @ combination, 1, rtol=0, atol=1e-9) else None
