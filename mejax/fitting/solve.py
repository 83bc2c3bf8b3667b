"""Fit the ordinary model and then the corrected one, and name the cause if either fails."""

from dataclasses import replace

import numpy as np

from .. import methods
from .._doubts import Doubt
from .._errors import FitError, InputError, with_status
from ..engine import BatchRunner, Fitted
from ..formula.inputs import Inputs
from . import leverage
from .checks import reach
from .checks.measurements import Facts
from .checks.sample_size import doubt_overcorrection, mean_leverage
from .checks.signal import Signal, doubt_moments
from .cov_types import choose_cov_type
from .decide import (
    Decided,
    after_failure,
    checked_model,
    decide,
    doubts_of_method,
    signal_of,
    with_law_of_covariates,
)
from .options import Options
from .outcomes.base import status_of
from .regression import Regression
from .solved import Solved


def solve(inputs: Inputs, options: Options) -> Solved:
    """Fit a regression. The result holds its doubts, and nothing has been warned of."""
    regression, doubts = checked_model(inputs, options)
    decided = decide(regression)
    findings = decided.findings
    uncorrected = without_correction(decided.regression)
    naive_fit = uncorrected.outcome.solve_ordinary(uncorrected, decided.runner)
    if uncorrected.model.is_correlated:
        naive_fit = _converged(uncorrected, decided.runner, findings.facts)
    solved = Solved.of(uncorrected, decided.runner, naive_fit)
    solved = replace(solved, facts=findings.facts, confusions=findings.confusions)
    if regression.method.corrects:
        solved = _corrected(decided, solved, naive_fit)
    return replace(solved, doubts=(*doubts, *findings.doubts, *solved.doubts))


def without_correction(regression: Regression) -> Regression:
    """Return the same regression with the recorded values taken for the true ones."""
    naive = methods.NAIVE
    cov_type = choose_cov_type(
        regression.options.cov_type, regression.rows, regression.model, naive
    )
    return regression.deciding(method=naive.name, cov_type=cov_type.name)


def _converged(regression: Regression, runner: BatchRunner, facts: Facts) -> Fitted:
    """Solve the method's stack, from a second start if need be, or say why it has no root."""
    method = regression.method
    model = regression.model
    fitted = runner.fit(regression.stage)
    if fitted.solution.converged[0]:
        return fitted
    if method.uses_nodes(model):
        reach.require_defined(regression, facts)
    if method.restart is not None:
        nearer = runner.fit(method.restart(model))
        start = fitted.params_of(0) | {"beta": nearer.last["beta"][0]}
        again = runner.fit(regression.stage, start=start)
        if again.solution.converged[0]:
            return again
    status = status_of(fitted)
    cause = regression.outcome.cause_of_failure(status)
    raise with_status(FitError(methods.explain_failure(method, model, cause)), status)


def _corrected(decided: Decided, naive: Solved, naive_fit: Fitted) -> Solved:
    """Fit the corrected model, and check it against the naive one."""
    runner = decided.runner
    doubts: list[Doubt] = []
    try:
        regression = with_law_of_covariates(decided)
        fitted = _converged(regression, runner, naive.facts)
    except (FitError, InputError) as error:
        regression, doubt = after_failure(decided.regression, error)
        doubts.append(doubt)
        fitted = _converged(regression, runner, naive.facts)
    doubts += doubts_of_method(regression)
    solved = decided.solved(regression, fitted)
    if decided.signal is not None:
        solved, of_signal = _with_signal_checked(solved, fitted, naive, naive_fit, decided.signal)
        doubts += of_signal
    return replace(
        solved,
        doubts=(*doubts, *solved.doubts),
        naive=naive,
        facts=naive.facts,
        confusions=naive.confusions,
    )


def _with_signal_checked(
    solved: Solved, fitted: Fitted, naive: Solved, naive_fit: Fitted, signal: Signal
) -> tuple[Solved, list[Doubt]]:
    """Allow for leverage if that matters, and doubt a correction that has little to go on."""
    regression = solved.regression
    model = regression.model
    share = mean_leverage(regression, regression.rows)
    doubts = []
    if not regression.method.allows_for_leverage(model):
        correction = solved.estimates - naive.estimates
        move = leverage.likely_move(share, correction, signal.weakest, solved.se)
        doubts += doubt_overcorrection(regression, float(move))
    elif not regression.decisions.allows_for_leverage:
        to_user = regression.coordinates.to_user
        if leverage.is_worth_trying(share, fitted, naive_fit, to_user, solved.se)[0]:
            allowed = regression.deciding(allows_for_leverage=True)
            runner = allowed.runner()
            allowed_fit = _converged(allowed, runner, naive.facts)
            other = Solved.of(allowed, runner, allowed_fit)
            if leverage.matters(solved.with_errors, other.with_errors):
                solved = other
                fitted = allowed_fit
                if share > leverage.MANY:
                    signal, _ = signal_of(allowed, runner)
    if regression.method.needs_moment_check(model):
        reliability = min(naive.facts[name]["reliability"] for name in signal.names)
        doubts += doubt_moments(model, fitted, naive_fit, reliability)
    if not signal.error.any() and np.allclose(solved.beta, naive.beta, 1e-7, 1e-9):
        solved = replace(solved, beta=naive.beta)  # the same root, but for rounding
    return solved, doubts + signal.doubts()
