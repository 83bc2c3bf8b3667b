"""One model fitted to each group of a table."""

from typing import NamedTuple

import jax
import numpy as np

from .._errors import FitError, InputError, collected, warn
from ..engine import (
    Batch,
    BatchRunner,
    Covariance,
    Fitted,
    invert,
    standard_errors,
    with_covariance,
)
from ..formula.inputs import Inputs
from ..methods.stacks import ordinary
from ..parallel import by_length, members_in_chunk, run_tasks
from . import covariance, few_rows, leverage
from .options import Options
from .ordinary import Moments
from .regression import Regression
from .signal import Signal, batch_signal
from .solving import solve


class GroupFits(NamedTuple):
    """A row for each group, and a column for each coefficient. A group that failed has NaN."""

    names: list[str]
    estimates: np.ndarray
    se: np.ndarray
    df: np.ndarray
    nobs: np.ndarray
    messages: list[str]


def _suits_a_batch(regression: Regression, cov_type: str) -> bool:
    """Whether the groups need no decision or check of their own, but for their signal."""
    inputs, model, method = regression.inputs, regression.model, regression.method
    simple_rows = inputs.cluster is None and inputs.counts is None and not model.outcome.coupled
    simple_errors = len(model.classical) == len(inputs.noisy) and model.normal_errors
    simple_method = method.name != "mixture" and model.columns.monomials is not None
    simple_fit = cov_type in ("model", "HC0", "HC1") and not regression.options.estimates_theta
    return simple_rows and simple_errors and simple_method and simple_fit


def _dispersions(
    regression: Regression, rows: np.ndarray, weights: np.ndarray, beta: np.ndarray
) -> np.ndarray:
    eta, offset = (regression.observed[rows] @ beta[..., None])[..., 0], regression.record.offset
    at = Moments.at(regression.model.glm, (eta if offset is None else eta + offset[rows]).ravel())
    squares = (regression.inputs.y[rows].ravel() - at.mean) ** 2 / at.variance
    chi2 = (weights * squares.reshape(rows.shape)).sum(axis=1)
    return chi2 / ((weights > 0).sum(axis=1) - beta.shape[1])


def _jackknife_se(regression: Regression, fitted: Fitted, sizes: np.ndarray) -> np.ndarray:
    """To compare with the sandwich of small corrected fits. It is NaN for any other."""
    layout, to_user = fitted.psi.layout, regression.basis.to_user
    if not regression.is_corrected or not few_rows.is_small(sizes.min(), layout.size):
        return np.full((len(sizes), len(to_user)), np.nan)
    block = layout.positions()["beta"]
    cov = with_covariance(fitted.backend, fitted.solution, Covariance("HC3")).masked().cov
    return standard_errors(to_user @ cov[:, block[:, None], block] @ to_user.T)


def _together(regression: Regression, cov_type: str, groups: list[np.ndarray]) -> np.ndarray:
    """Estimates, standard errors and the jackknife's, from one batch.

    They are NaN for a group that needs a closer look.
    """
    model, to_user, stage = regression.model, regression.basis.to_user, regression.stage
    sizes, p = np.array([len(rows) for rows in groups]), model.size
    columns = sum(x[0].size for x in jax.tree.leaves(regression.record))
    reliability = (
        Signal.of(regression, regression.runner()).weakest if regression.is_corrected else 1.0
    )

    def run(members: np.ndarray) -> np.ndarray:
        n = sizes[members]
        rows = np.stack([np.resize(groups[i], n.max()) for i in members])
        weights = regression.weights[rows] * (np.arange(n.max()) < n[:, None])
        batch = Batch.of(jax.tree.map(lambda x: x[rows], regression.record), weights)
        runner = BatchRunner(batch, expected_fits=len(groups), is_one_off=True)
        fitted = runner.fit(stage)
        block, beta = fitted.psi.layout.positions()["beta"], fitted.last["beta"]
        good = batch_signal(regression.method_name, model, runner, fitted) & (n > p)
        with np.errstate(all="ignore"):
            cov = fitted.solution.cov[:, block[:, None], block]
            if cov_type == "HC1":
                cov = cov * (n / (n - p))[:, None, None]
            elif cov_type == "model":
                cov = invert(-fitted.solution.jacobian)[0]
                if model.glm.family.dispersed:
                    cov *= _dispersions(regression, rows, weights, beta)[:, None, None]
            se = standard_errors(to_user @ cov @ to_user.T)
            if regression.is_corrected:
                correction = (
                    beta - runner.fit(ordinary(model).given(model)).last["beta"]
                ) @ to_user.T
                move = leverage.likely_move(model.exact / n, correction, reliability, se)
                good &= (move < leverage.MATTERS / 2) & (reliability > 0)
        values = [beta @ to_user.T, se, _jackknife_se(regression, fitted, n)]
        return np.where(good[:, None], values, np.nan)

    chunks = list(by_length(sizes, lambda n: members_in_chunk(n, columns, p)))
    result = np.empty((3, len(groups), p))
    for i, values in run_tasks(run, chunks):
        result[:, chunks[i]] = values
    return result


def fit_groups(inputs: Inputs, options: Options, groups: list[np.ndarray]) -> GroupFits:
    """Every group has the whole table's columns, so the coefficients mean the same in each."""
    regression = Regression.of(inputs, options)
    cov_type, names = covariance.choose_type(regression), regression.basis.names
    if regression.loans and regression.is_corrected and inputs.continuous:
        warn(
            "With by=, the one validation= table calibrates every group. That is biased if the "
            "true covariates differ between the groups. Fit each with its own validation rows."
        )
    counts = np.ones(inputs.n) if inputs.counts is None else inputs.counts
    nobs = np.array([round(counts[rows].sum()) for rows in groups])
    estimates, se = np.full((2, len(groups), len(names)), np.nan)
    messages = [""] * len(groups)
    if _suits_a_batch(regression, cov_type):
        estimates, se, jackknifed = _together(regression, cov_type, groups)
        if regression.is_corrected:
            messages = [
                few_rows.comparison(names, *own) for own in zip(se, jackknifed, strict=True)
            ]
    uses_t = np.isfinite(covariance.degrees_of_freedom(regression))
    df, doubts = np.where(uses_t, nobs - len(names), np.inf), []
    for i in np.flatnonzero(np.isnan(estimates).any(axis=1)):
        try:
            with collected() as warnings:
                solved = solve(inputs.take(groups[i]), regression.options)
        except (InputError, FitError) as error:
            messages[i] = str(error)
            continue
        estimates[i], se[i] = solved.estimates, solved.se
        df[i] = covariance.degrees_of_freedom(solved.regression)
        messages[i] = " ".join([*warnings, few_rows.note(solved)]).strip()
        if warnings:
            doubts.append(" ".join(warnings))
    if failed := int(np.isnan(estimates).any(axis=1).sum()):
        warn(
            f"{failed} of the {len(groups)} groups could not be fitted; see the columns status and "
            "message."
        )
    elif doubts:
        warn(
            f"{len(doubts)} of the {len(groups)} groups have a warning in the column message. "
            f"{doubts[0]}"
        )
    return GroupFits(names, estimates, se, df, nobs, messages)
