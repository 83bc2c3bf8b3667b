"""What the data say of each term's error, and whether they hold enough signal to correct it."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._doubts import warn_of
from .._errors import FitError, InputError, listed, warn
from .._jax import Array, Tree
from .._linalg import residual_cov
from ..engine import BatchRunner, Fitted, at_rows, is_negative_definite
from ..measurement import Measurement, Offer, Sample
from ..measurement.covariates import NormalCovariates
from ..measurement.labels import impossible_level, require_informative
from ..methods.model import Model, Record
from ..methods.stacks import error_stages, structural_stages
from ..methods.view import View
from .records import evidence_of, regressors_of
from .regression import Regression

LOW_RELIABILITY = 0.15


def first_member(fitted: Fitted) -> Tree:
    return jax.tree.map(lambda x: x[0], fitted.last)


def samples(regression: Regression) -> list[tuple[Measurement, Sample]]:
    """Each measurement with the rows that inform it, which may be another study's."""
    result = []
    for i, own in enumerate(regression.model.measurements):
        if i in regression.loans:
            loan = regression.loans[i]
            sample = loan.sample._replace(is_corrected=regression.is_corrected)
            result.append((loan.measurement, sample))
            continue
        terms = [regression.inputs.noisy[a] for a in own.terms]
        sample = Sample(
            names=[term.name for term in terms],
            evidence=evidence_of(regression.record, own, i),
            rows=regression.inputs.rows,
            is_corrected=regression.is_corrected,
            levels=() if terms[0].levels is None else list(terms[0].levels),
        )
        result.append((own, sample))
    return result


def error_params(regression: Regression, runner: BatchRunner) -> Tree:
    model = regression.model
    return next((first_member(runner.fit(stage.given(model))) for stage in error_stages(model)), {})


def _row_cov(record: Record, model: Model, params: Tree) -> Array:
    return View(model, params, record).row.error.cov


class Signal(NamedTuple):
    """Of the covariates with classical error."""

    names: list[str]
    error: np.ndarray  # the mean covariance of their errors
    total: np.ndarray  # that of their readings, given the exact covariates
    # Those two have the equations' weights. These are the population's, with no precisions.
    overall: np.ndarray  # the variance of each reading
    error_var: np.ndarray  # the mean variance of each error

    @classmethod
    def of(cls, regression: Regression, runner: BatchRunner) -> "Signal":
        model, record, weights = regression.model, regression.record, regression.weights
        own = model.classical
        each = at_rows(_row_cov, record, model, error_params(regression, runner))
        if regression.method.is_structural or regression.inputs.is_survival:
            given = regressors_of(record)
        else:
            given = np.column_stack([regression.basis.z, np.ones(len(weights))])
        w = record.w[:, own]
        return cls(
            names=[regression.inputs.noisy[a].name for a in own],
            error=np.average(each, axis=0, weights=weights)[np.ix_(own, own)],
            total=residual_cov(w, given, weights),
            overall=np.diag(regression.inputs.rows.cov(w)),
            error_var=np.diag(regression.inputs.rows.mean(each))[own],
        )

    @property
    def weakest(self) -> float:
        """The least reliability of any combination of them, given the exact covariates."""
        if not (np.diag(self.error) < np.diag(self.total) * (1 - 1e-12)).all():
            return 0.0
        return smallest_ratio(self.total - self.error, self.total)

    def facts(self) -> dict[str, dict[str, float]]:
        with np.errstate(all="ignore"):
            overall = 1 - self.error_var / self.overall
            given = 1 - np.diag(self.error) / np.diag(self.total)
        return {
            name: {
                "error_var": self.error_var[a],
                "reliability": overall[a],
                "reliability_given_covariates": given[a],
            }
            for a, name in enumerate(self.names)
        }

    def require_some(self, regression: Regression) -> None:
        variance, spread = np.diag(self.error), np.diag(self.total)
        for a in np.flatnonzero(~(variance < spread * (1 - 1e-12))):
            term = regression.inputs.noisy[regression.model.classical[a]]
            raise InputError(
                f"The error variance of {term.name} ({variance[a]:.4g}) is not less than its "
                f"variance given the other covariates ({spread[a]:.4g}), so no signal is left."
                f"{term.measurement.if_too_large(variance[a])}"
            )
        if self.weakest <= 0:
            raise InputError(
                f"Together, the errors of {listed(self.names)} (variances "
                f"{listed(f'{v:.4g}' for v in variance)}) leave no signal in some combination of "
                "them (their variances given the other covariates are "
                f"{listed(f'{v:.4g}' for v in spread)})."
            )

    def warn_if_weak(self, rows: int) -> None:
        if self.weakest < max(LOW_RELIABILITY, 3 * (1 - self.weakest) * np.sqrt(2 / rows)):
            warn(
                f"The reliability of {listed(self.names)} given the other covariates is only "
                f"{self.weakest:.3f}, so the correction is unstable and its intervals may mislead. "
                "See sensitivity() and bootstrap()."
            )


def assessed(regression: Regression) -> tuple[dict[str, dict[str, Any]], dict[str, pd.DataFrame]]:
    """Each measurement's own checks. They give facts, and confusion tables, by term."""
    facts: dict[str, dict[str, Any]] = {term.name: {} for term in regression.inputs.noisy}
    tables = {}
    for own, sample in samples(regression):
        assessment = own.assess(sample)
        warn_of(assessment.doubts)
        facts |= dict(zip(sample.names, assessment.facts, strict=True))
        if (counts := own.confusion(sample)) is not None:
            recorded, true = (pd.Index(sample.levels, name=side) for side in ("recorded", "true"))
            tables[sample.names[0]] = pd.DataFrame(counts.astype(int), recorded, true)
    return facts, tables


def require_usable_matrices(regression: Regression, runner: BatchRunner) -> None:
    """Chances of wrong labels that were estimated get the checks that known ones have had."""
    for i, own in enumerate(regression.model.measurements):
        if Offer.MATRIX not in own.offers or not jax.tree.leaves(own.start(0)):
            continue
        term = regression.inputs.noisy[own.terms[0]]
        matrix = np.asarray(own.matrix(error_params(regression, runner)["error"][i]))
        require_informative(term.name, matrix, " in the checked rows")
        shares = np.bincount(term.mean.astype(int), regression.weights, len(matrix))
        level = impossible_level(matrix, shares / shares.sum())
        if level is not None and term.levels is not None:
            raise InputError(
                f"Fewer rows of {term.name} are recorded as '{term.levels[level]}' than the error "
                "rates in the checked rows can produce. Those rows may be unlike the rest."
            )


def smallest_ratio(a: np.ndarray, b: np.ndarray) -> float:
    """The least x'ax / x'bx."""
    scale = np.sqrt(np.outer(np.diag(b), np.diag(b)))
    return float(np.linalg.eigvals(np.linalg.lstsq(b / scale, a / scale)[0]).real.min())


def check_moments(model: Model, fitted: Fitted, naive: Fitted, reliability: float) -> None:
    """In a polynomial or an interaction, the signal can be gone where the main effect has some."""
    block = fitted.psi.layout.positions()["beta"]
    corrected = -fitted.solution.jacobian[0][np.ix_(block, block)]
    ratio = smallest_ratio(corrected, -naive.solution.jacobian[0])
    degree = max(map(sum, model.columns.monomials or [(1,)]))
    if degree > 1:
        advice = f"the degree {degree}. Lower the degree, or use method='qs'."
    else:
        advice = "lower in some of the interacting groups. Merge them, or use method='qs'."
    facts = f"the reliability is {reliability:.3f} and {advice}"
    if ratio <= 0:
        raise FitError(f"The corrected moment matrix is not positive definite: {facts}")
    if ratio < LOW_RELIABILITY ** (degree / 2) / 3:
        warn(
            "The corrected moment matrix is barely positive definite, so the fit is unstable: "
            f"{facts}"
        )


def batch_signal(method: str, model: Model, runner: BatchRunner, fitted: Fitted) -> np.ndarray:
    """For each member of a batch, whether it converged with positive definite corrected moments."""
    good, last = fitted.solution.status == 0, fitted.last
    if method == "cs":
        good &= is_negative_definite(
            fitted.solution.jacobian, fitted.psi.layout.positions()["beta"]
        )
    if "covariates" in last:
        good &= model.covariates.has_signal(last["covariates"])
    elif method in ("simex", "conditional"):
        law = runner.fit(structural_stages(model)[0].given(model))
        good &= (law.solution.status == 0) & NormalCovariates().has_signal(law.last["covariates"])
    return good
