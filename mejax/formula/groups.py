"""One model fitted to each group of a table."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd

from .._errors import FitError, InputError, MejaxWarning, warn
from ..engine.estimator import HostRunner
from ..engine.result import standard_errors
from ..engine.rows import Batch, by_length, members_in_chunk
from ..engine.stepping import invert
from ..engine.workers import run_tasks
from ..scores import methods, stacks
from . import covariance
from .inputs import Inputs
from .regression import Options, Regression
from .result import Fit, wald_columns
from .signal import batch_signal
from .solving import moments


def _together(
    regression: Regression, method: str, cov_type: str, groups: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors from one batch; NaN for a group that needs a closer look."""
    model = regression.model
    to_user = regression.basis.to_user
    sizes = np.array([len(rows) for rows in groups])
    stage = (stacks.ordinary(model) if method == "naive" else methods.build(model, method)).given(
        regression.known
    )
    p, columns = len(to_user), sum(x[0].size for x in regression.record.values())

    def run(members: np.ndarray) -> np.ndarray:
        n = sizes[members]
        rows = np.stack([np.resize(groups[i], n.max()) for i in members])
        weights = regression.weights[rows] * (np.arange(n.max()) < n[:, None])
        runner = HostRunner(
            Batch.of(jax.tree.map(lambda x: x[rows], regression.record), weights), fits=len(groups)
        )
        fitted = runner(stage)
        block, beta = fitted.psi.layout.positions()["beta"], fitted.last["beta"]
        good = batch_signal(regression, runner, method, fitted, regression.known) & (n > p)
        with np.errstate(all="ignore"):
            cov = (
                fitted.solution.cov[:, block[:, None], block]
                * (n / (n - p) if cov_type == "HC1" else np.ones(len(n)))[:, None, None]
            )
            if cov_type == "model":
                cov = invert(-fitted.solution.jacobian)[0]
                if model.family.dispersed:
                    eta = (regression.observed[rows] @ beta[..., None])[..., 0] + (
                        regression.record["offset"][rows] if "offset" in regression.record else 0.0
                    )
                    mu, _, variance = (
                        x.reshape(rows.shape)
                        for x in moments(model.family, eta.ravel(), regression.known["theta"])
                    )
                    cov *= (
                        (weights * (regression.inputs.y[rows] - mu) ** 2 / variance).sum(axis=1)
                        / (n - p)
                    )[:, None, None]
            return np.where(
                good[:, None],
                [beta @ to_user.T, standard_errors(to_user @ cov @ to_user.T)],
                np.nan,
            )

    chunks = list(by_length(sizes, lambda n: members_in_chunk(n, columns, p)))
    result = np.empty((2, len(groups), p))
    for i, values in run_tasks(run, chunks):
        result[:, chunks[i]] = values
    return result[0], result[1]


def fit_groups(
    inputs: Inputs, options: Options, keys: pd.DataFrame, fit_one: Callable[[Inputs, Options], Fit]
) -> pd.DataFrame:
    """Every group has the whole table's columns, so the coefficients mean the same in each."""
    regression = Regression.of(inputs, options)
    method = methods.resolve(regression.model, options.method)
    cov_type = covariance.choose_type(regression, method != "naive")
    family = options.family
    names = regression.basis.names
    groups = list(keys.groupby(list(keys), observed=True, sort=True).indices.values())
    sizes = np.array([len(rows) for rows in groups])
    estimate, se = np.full((2, len(groups), len(names)), np.nan)
    if (
        inputs.cluster is None
        and cov_type != "HC3"
        and (family.law != "negative_binomial" or options.theta)
    ):
        estimate, se = _together(regression, method, cov_type, groups)
    status, messages = ["converged"] * len(groups), [""] * len(groups)
    for i in np.flatnonzero(np.isnan(estimate).any(axis=1)):
        with warnings.catch_warnings(record=True, action="always", category=MejaxWarning) as caught:
            try:
                fit = fit_one(inputs.take(groups[i]), options)
                estimate[i], se[i] = fit.params, fit.bse
                messages[i] = " ".join(str(w.message) for w in caught)
            except (InputError, FitError) as error:
                status[i], messages[i] = "failed", str(error)
    if failed := status.count("failed"):
        warn(
            f"{failed} of the {len(groups)} groups could not be fitted; see the columns status and "
            "message."
        )
    uses_t = family.dispersed and inputs.cluster is None and not inputs.noisy
    each = np.repeat(np.arange(len(groups)), len(names))
    columns = wald_columns(
        estimate.ravel(), se.ravel(), (sizes - len(names))[each] if uses_t else np.inf, 0.05
    )
    table = pd.DataFrame(
        {
            "term": names * len(groups),
            **columns,
            "nobs": sizes[each],
            "status": np.take(status, each),
            "message": np.take(messages, each),
        }
    )
    labels = keys.iloc[[rows[0] for rows in groups]].iloc[each].reset_index(drop=True)
    labels = labels.apply(
        lambda x: (
            x.astype(x.cat.categories.dtype) if isinstance(x.dtype, pd.CategoricalDtype) else x
        )
    )
    return pd.concat(
        [labels.rename(columns=lambda name: f"{name}_group" if name in table else name), table],
        axis=1,
    )
