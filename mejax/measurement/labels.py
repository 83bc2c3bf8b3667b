"""Wrong labels. M[j, k] is the chance that level j is recorded when the truth is level k."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from .._errors import InputError, listed, warn
from .._jax import Array, Tree, frozen_tree, static
from .base import Evidence, Measurement, Observed, Offer, Sample
from .validated import WithTruth

LEAST_SINGULAR_VALUE = 0.02
ROUNDED = 5e-3  # how far from 1 a column of rounded chances may sum


def one_hot(code: Array, size: int) -> Array:
    return jnp.where(code == np.arange(size), 1.0, 0.0)


def of_rates(sensitivity: float, specificity: float) -> np.ndarray:
    return np.array([[specificity, 1 - sensitivity], [1 - specificity, sensitivity]])


def checked_rate(what: str, name: str, values: np.ndarray) -> np.ndarray:
    if ((values < 0) | (values > 1)).any():
        hint = " Give a proportion such as 0.8, not a percentage." if values.max() > 1 else ""
        raise InputError(f"The {what} of {name} must be from 0 to 1, not {values.tolist()}.{hint}")
    return values


def require_informative(name: str, matrix: np.ndarray, source: str = "") -> None:
    if len(matrix) == 2 and np.trace(matrix) <= 1:
        raise InputError(
            f"The sensitivity and specificity of {name}{source} sum to {np.trace(matrix):.3g}. "
            "They must sum to more than 1, or the labels are no better than chance."
        )
    if np.linalg.svd(matrix, compute_uv=False)[-1] < LEAST_SINGULAR_VALUE:
        raise InputError(
            f"The misclassification matrix of {name}{source} is singular or nearly so: the labels "
            "can hardly tell some true levels apart. Merge those levels."
        )


def impossible_level(matrix: np.ndarray, shares: np.ndarray) -> int | None:
    """A level whose true share would have to be negative to give the recorded ones."""
    true = np.linalg.solve(matrix, shares)
    return int(np.argmin(true)) if true.min() <= 0 else None


def _facts(matrix: np.ndarray) -> dict[str, float]:
    if len(matrix) == 2:
        return {"sensitivity": matrix[1, 1], "specificity": matrix[0, 0]}
    return {"least_accuracy": np.diag(matrix).min()}


@frozen_tree
class Label(Measurement):
    assumes: ClassVar[str] = "wrong labels that are independent of all else, given the true level"

    def assuming(
        self, name: str, observed: Observed, **values: float
    ) -> tuple[Measurement, Observed]:
        if values.keys() != {"sensitivity", "specificity"}:
            return super().assuming(name, observed, **values)
        return KnownMatrix(chances=of_rates(**values)), observed._replace(beside=None)


@frozen_tree
class KnownMatrix(Label):
    offers: ClassVar[Offer] = Offer.MATRIX
    title: ClassVar[str] = "known rates of wrong labels"
    example: ClassVar[str] = "mc(w, sensitivity=0.8, specificity=0.9)"

    chances: Array

    @classmethod
    def of(cls, name: str, matrix: np.ndarray, levels: Any) -> "KnownMatrix":
        size = len(levels)
        if matrix.shape != (size, size):
            raise InputError(
                f"{name} has {size} levels ({listed(levels)}), so its matrix must be {size} × "
                f"{size}; its size is {matrix.shape[0]} × {matrix.shape[1]}."
            )
        checked_rate("matrix", name, matrix)
        if abs(matrix.sum(axis=0) - 1).max() > ROUNDED:
            transposed = abs(matrix.sum(axis=1) - 1).max() <= ROUNDED
            hint = " Its rows do, so it looks transposed." if transposed else ""
            raise InputError(
                f"Each column of the matrix of {name} must sum to 1: entry [j, k] is the chance of "
                f"recording level j when the truth is k.{hint}"
            )
        require_informative(name, matrix)
        return cls(chances=matrix / matrix.sum(axis=0))

    def matrix(self, params: Tree) -> Array:
        return self.chances

    def assess(self, sample: Sample) -> list[dict[str, float]]:
        codes = sample.evidence.w[:, 0].astype(int)
        shares = np.bincount(codes, sample.weights, len(self.chances)) / sample.weights.sum()
        level = impossible_level(self.chances, shares)
        if sample.strict and level is not None:
            raise InputError(
                f"{shares[level]:.1%} of {sample.names[0]} is recorded as "
                f"'{sample.levels[level]}', a share that these error rates cannot produce: wrong "
                "labels alone would give more. The sensitivity or specificity must be higher."
            )
        return [_facts(self.chances)]


@frozen_tree
class CheckedLabels(Label, WithTruth):
    """M is the share of each recorded level among the checked rows of each true level."""

    offers: ClassVar[Offer] = Offer.MATRIX | Offer.TRUTH
    title: ClassVar[str] = "true labels in some rows"
    example: ClassVar[str] = "mc(w, truth=x)"

    size: int = static()

    def start(self, regressors: int) -> Array:
        return np.zeros((self.size - 1, self.size))

    def equations(self, params: Array, row: Evidence) -> Array:
        recorded, true = one_hot(row.w[0], self.size), one_hot(row.detail.truth[0], self.size)
        return row.checks * row.detail.seen[0] * (recorded[1:, None] - params) * true

    def matrix(self, params: Array) -> Array:
        return jnp.concatenate([1 - params.sum(axis=0, keepdims=True), params])

    def _counts(self, row: Evidence, weights: Array) -> np.ndarray:
        cells = (row.w[:, 0] * self.size + row.detail.truth[:, 0]).astype(int)
        counts = np.bincount(cells, weights * row.detail.seen[:, 0], self.size**2)
        return counts.reshape(self.size, self.size)

    def confusion(self, sample: Sample) -> np.ndarray:
        return self._counts(sample.evidence, 1.0)

    def assess(self, sample: Sample) -> list[dict[str, float]]:
        (name,), checked = sample.names, int(sample.evidence.detail.seen.sum())
        counts = self._counts(sample.evidence, sample.weights * sample.evidence.checks)
        if not checked:
            raise InputError(f"There are no checked rows: the true level of {name} is never given.")
        if not counts.sum(axis=0).all():
            level = sample.levels[int(np.argmin(counts.sum(axis=0)))]
            raise InputError(
                f"None of the {checked} checked rows has the true level '{level}' of {name}. "
                "Check more rows, or merge that level with another."
            )
        if sample.strict and counts.sum() == np.trace(counts) and checked < len(sample.weights):
            warn(
                f"The labels of {name} agree with the truth in all {checked} checked rows, so "
                "they are taken as right. The intervals do not allow for errors that are too rare "
                "to have shown."
            )
        return [_facts(counts / counts.sum(axis=0)) | {"validated_rows": checked}]
