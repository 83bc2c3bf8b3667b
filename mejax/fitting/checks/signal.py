"""Whether readings with classical error hold enough signal to be corrected."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from ..._doubts import Doubt
from ..._errors import FitError, InputError, listed, with_status
from ..._linalg import residual_cov
from ..._types import Array, Tree
from ...engine import BatchRunner, Fitted, Status
from ...methods.model import Model, Record
from ...methods.view import View
from ...rows import Rows
from ..records import readings_of, regressors_of
from ..regression import Regression
from .measurements import Facts

LOW_RELIABILITY = 0.15


def error_cov_of_row(params: Tree, record: Record, model: Model) -> Array:
    """Return the covariance of one row's classical errors, with a row for each me() term."""
    return View(model, params, record).row.error.cov


def error_covs(regression: Regression, runner: BatchRunner, error_params: Tree) -> np.ndarray:
    """Return `error_cov_of_row` for each row of a regression."""
    params = jax.tree.map(lambda leaf: leaf[None], error_params)
    return runner.at_each_row(error_cov_of_row, params, (regression.model,))[0]


def _error_and_total(
    regression: Regression, table: Record, weights: np.ndarray, covs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the two covariances of a `Signal`. The arrays may have a leading axis of groups."""
    terms = regression.model.classical
    if regression.method.is_structural or regression.outcome.absorbs_intercept:
        given = regressors_of(table)
    else:
        ones = np.ones((*weights.shape, 1))
        given = ones if table.z is None else np.concatenate([table.z, ones], axis=-1)
    shares = weights / weights.sum(axis=-1, keepdims=True)
    error = np.einsum("...r,...rij->...ij", shares, covs)[..., terms, :][..., terms]
    return error, residual_cov(readings_of(table)[..., terms], given, weights)


def _names(regression: Regression) -> list[str]:
    return [regression.inputs.noisy[term].name for term in regression.model.classical]


@dataclass(frozen=True)
class Signal:
    """The variation of the covariates that have classical error.

    Attributes:
        names: Their names.
        error: The mean covariance of their errors, under the weights of the equations.
        total: The covariance of their readings given the exact covariates, likewise.
        observations: How many distinct observations those come from.
    """

    names: list[str]
    error: np.ndarray
    total: np.ndarray
    observations: int

    @classmethod
    def of(cls, regression: Regression, table: Record, rows: Rows, covs: np.ndarray) -> "Signal":
        """Return the signal in some rows of a regression, whose errors have the `covs`."""
        error, total = _error_and_total(regression, table, rows.weights, covs)
        readings = readings_of(table)[:, regression.model.classical]
        return cls(_names(regression), error, total, rows.count_distinct(readings))

    @classmethod
    def of_groups(
        cls, regression: Regression, tables: Record, weights: np.ndarray, covs: np.ndarray
    ) -> list["Signal"]:
        """Return the signal in each of several groups, whose rows are independent observations.

        The arrays have the shape (groups, rows, ...). Rows of weight zero fill up a short group.
        """
        names = _names(regression)
        errors, totals = _error_and_total(regression, tables, weights, covs)
        sizes = np.count_nonzero(weights, axis=1).tolist()
        return [cls(names, *group) for group in zip(errors, totals, sizes, strict=True)]

    @property
    def is_exhausted(self) -> np.ndarray:
        """Whether each covariate's error accounts for all its variation."""
        return ~(self.error.diagonal() < self.total.diagonal() * (1 - 1e-12))

    @cached_property
    def weakest(self) -> float:
        """The least reliability of any combination of them, given the exact covariates."""
        if self.is_exhausted.any():
            return 0.0
        return smallest_ratio(self.total - self.error, self.total)

    def facts(self, regression: Regression, covs: np.ndarray) -> Facts:
        """Return each one's error variance and reliability in the population."""
        terms = regression.model.classical
        rows = regression.rows
        error_var = np.diag(rows.mean(covs))[terms]
        with np.errstate(all="ignore"):
            overall = 1 - error_var / np.diag(rows.cov(readings_of(regression.record)[:, terms]))
            given_covariates = 1 - np.diag(self.error) / np.diag(self.total)
        return {
            name: {
                "error_var": error_var[i],
                "reliability": overall[i],
                "reliability_given_covariates": given_covariates[i],
            }
            for i, name in enumerate(self.names)
        }

    def refusal(self, regression: Regression) -> InputError:
        """Return the error for a table in which no signal is left."""
        error_var = np.diag(self.error)
        total_var = np.diag(self.total)
        message = (
            f"Together, the errors of {listed(self.names)} (variances "
            f"{listed(f'{v:.4g}' for v in error_var)}) leave no signal in some combination of them "
            "(their variances given the other covariates are "
            f"{listed(f'{v:.4g}' for v in total_var)})."
        )
        if self.is_exhausted.any():
            i = int(np.argmax(self.is_exhausted))
            term = regression.inputs.noisy[regression.model.classical[i]]
            message = (
                f"The error variance of {term.name} ({error_var[i]:.4g}) is not less than its "
                f"variance given the other covariates ({total_var[i]:.4g}), so no signal is left."
                f"{term.measurement.if_too_large(error_var[i])}"
            )
        return with_status(InputError(message), Status.NO_SIGNAL)

    def doubts(self) -> list[Doubt]:
        """Doubt a signal that is weak, or within three standard errors of none."""
        weakest = self.weakest
        if weakest >= max(LOW_RELIABILITY, 3 * (1 - weakest) * np.sqrt(2 / self.observations)):
            return []
        message = (
            f"The reliability of {listed(self.names)} given the other covariates is only "
            f"{weakest:.3f}, so the correction is unstable and its intervals may mislead. "
            "See sensitivity() and bootstrap()."
        )
        return [Doubt("weak_signal", message)]


def smallest_ratio(numerator: np.ndarray, denominator: np.ndarray) -> float:
    """Return the least ratio of the quadratic forms of two matrices, over all vectors."""
    if len(numerator) == 1:
        return float(numerator[0, 0] / denominator[0, 0])
    scale = np.sqrt(np.outer(np.diag(denominator), np.diag(denominator)))
    ratios = np.linalg.lstsq(denominator / scale, numerator / scale)[0]
    return float(np.linalg.eigvals(ratios).real.min())


def doubt_moments(
    model: Model, corrected: Fitted, naive: Fitted, reliability: float
) -> list[Doubt]:
    """Check a power or an interaction, whose signal can be gone though the main effect's is not."""
    block = corrected.positions["beta"]
    moments = -np.asarray(corrected.solution.jacobian[0])[np.ix_(block, block)]
    ratio = smallest_ratio(moments, -np.asarray(naive.solution.jacobian[0]))
    degree = max(map(sum, model.columns.monomials or [(1,)]))
    advice = f"the degree {degree}. Lower the degree, or use method='qs'."
    if degree == 1:
        advice = "lower in some of the interacting groups. Merge them, or use method='qs'."
    facts = f"the reliability is {reliability:.3f} and {advice}"
    if ratio <= 0:
        message = f"The corrected moment matrix is not positive definite: {facts}"
        raise with_status(FitError(message), Status.NO_SIGNAL)
    if ratio >= LOW_RELIABILITY ** (degree / 2) / 3:
        return []
    message = (
        f"The corrected moment matrix is barely positive definite, so the fit is unstable: {facts}"
    )
    return [Doubt("weak_moments", message)]
