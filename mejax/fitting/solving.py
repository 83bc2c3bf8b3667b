"""Run a regression's checks and fits in their order, and name the cause when one fails."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import methods
from .._doubts import warn_of
from .._errors import FitError, InputError, collected, listed, warn
from ..engine import BatchRunner, Fitted, Status
from ..formula.inputs import Inputs
from ..formula.recipe import MAX_INDICATORS
from ..measurement.covariates import NormalCovariates
from ..scores.quadrature import WIDEST
from . import checked_rows, covariance, leverage, reach
from .mixture import with_mixture
from .options import Options
from .ordinary import solve_ordinary, status_of, with_estimated_theta
from .regression import Regression
from .signal import (
    Signal,
    assessed,
    check_moments,
    error_params,
    first_member,
    require_usable_matrices,
)
from .solved import Solved

Facts = dict[str, dict[str, Any]]


def _failure(regression: Regression, fitted: Fitted) -> FitError:
    method, model, message = regression.method, regression.model, status_of(fitted).message
    others = [name for name in methods.suitable(model) if name not in (method.name, "naive")]
    advice = f" Try method= {listed(map(repr, others))}." if others else ""
    if status_of(fitted) == Status.NON_FINITE and model.outcome.has_mean:  # the naive fit was not
        link = model.glm.family.link.name
        message = f"with the {link} link, the error can take a mean outside the family's range"
        if link in WIDEST:
            message = "the error alone moves the mean across nearly its whole range"
    if method.name in ("cs", "conditional"):
        return FitError(
            f"The {method.title} has no root near the naive fit ({message}). That happens with a "
            f"large error and few rows.{advice}"
        )
    if method.name == "augmented":
        return FitError(
            f"The checked rows alone give no estimate: {message}. They may be too few, lack a "
            f"level of a factor, or be separated.{advice}"
        )
    if model.is_correlated:
        return FitError(f"The GEE with corr='{model.outcome.corr}' has no estimate: {message}.")  # type: ignore[attr-defined]
    return FitError(f"Method '{method.name}' has no estimate: {message}.{advice}")


def _run(regression: Regression, runner: BatchRunner, facts: Facts) -> Fitted:
    fitted, model = runner.fit(regression.stage), regression.model
    if not fitted.solution.status[0]:
        return fitted
    known = {name: own["error_var"] for name, own in facts.items() if "error_var" in own}
    if regression.method.uses_nodes(model):
        reach.require_defined(regression, known)
    if regression.method_name in ("qs", "mixture", "conditional"):  # rc's root is a nearer start
        normal = replace(model, covariates=NormalCovariates())
        calibrated = runner.fit(methods.METHODS["rc"].build(normal))
        start = first_member(fitted) | {"beta": calibrated.last["beta"][0]}
        again = runner.fit(regression.stage, start=start)
        if not again.solution.status[0]:
            return again
    raise _failure(regression, fitted)


def _warn_of_assumptions(regression: Regression) -> None:
    method, model, strata = regression.method, regression.model, regression.inputs.recipe.strata
    if not model.normal_errors and method.needs_normal_errors(model):
        exact = " Method 'cs' uses the whole law." if "cs" in methods.suitable(model) else ""
        warn(
            f"Method '{method.name}' assumes normal errors, and takes only the mean and variance "
            f"from law=, so it is approximate here.{exact}"
        )
    if caveat := method.caveat(model):
        warn(caveat)
    if method.is_structural and strata is not None and len(strata) > MAX_INDICATORS:
        warn(
            f"With more than {MAX_INDICATORS} strata(), method '{method.name}' leaves them out of "
            "its model of the true covariates. It is biased if those differ between strata."
        )


def _by_mixture(
    regression: Regression, runner: BatchRunner, signal: Signal, facts: Facts
) -> tuple[Regression, Fitted]:
    try:
        reach.require_few_terms(regression)
        own = with_mixture(regression, runner, signal, error_params(regression, runner))
        return own, _run(own, runner, facts)
    except (FitError, InputError) as error:
        calibrated = regression.with_method("rc")
        if regression.options.method is not None or calibrated.method.uses_nodes(regression.model):
            raise
        warn(f"The default method 'mixture' failed, so this is 'rc', which is approximate. {error}")
        return calibrated, _run(calibrated, runner, facts)


def _allowing_for_leverage(solved: Solved, naive: Solved, signal: Signal) -> Solved | None:
    """The fit with (1 - h) S, if that moves it. Where it cannot be had, there is a warning."""
    regression, correction = solved.regression, solved.estimates - naive.estimates
    move = leverage.likely_move(leverage.share(regression), correction, signal.weakest, solved.se)
    if not leverage.can_adjust(regression):
        if move > leverage.MATTERS and leverage.absorbed(regression) > 1:
            leverage.warn_of_overcorrection(regression, float(move))
        return None
    if move < leverage.MATTERS / 4:
        return None
    own = leverage.adjusted(regression)
    runner = own.runner()
    other = Solved.of(own, _run(own, runner, {}))
    se = np.minimum(solved.se, other.se)
    return (
        other if (abs(other.estimates - solved.estimates) > leverage.MATTERS * se).any() else None
    )


def _corrected(
    regression: Regression,
    runner: BatchRunner,
    naive: Solved,
    naive_fit: Fitted,
    signal: Signal | None,
) -> Solved:
    facts = naive.facts
    if regression.method_name == "mixture":
        assert signal is not None
        regression, fitted = _by_mixture(regression, runner, signal, facts)
    else:
        reach.require_few_terms(regression)
        fitted = _run(regression, runner, facts)
    _warn_of_assumptions(regression)
    solved, model = Solved.of(regression, fitted), regression.model
    if signal is not None:
        if regression.record.kept is None and (
            other := _allowing_for_leverage(solved, naive, signal)
        ):
            solved = other
            if leverage.share(regression) > leverage.MANY:
                signal = Signal.of(other.regression, other.regression.runner())
        elif (
            regression.method_name == "cs" and model.is_("gaussian") and not model.columns.is_plain
        ):
            check_moments(
                model, fitted, naive_fit, min(facts[x]["reliability"] for x in signal.names)
            )
        signal.warn_if_weak(regression.inputs.nobs)
        if not signal.error.any() and np.allclose(solved.beta, naive.beta, 1e-7, 1e-9):
            solved = replace(solved, beta=naive.beta)  # the same root, but for rounding
    return replace(solved, naive=naive, facts=facts, confusions=naive.confusions)


def _with_signal(
    regression: Regression, runner: BatchRunner, signal: Signal
) -> tuple[Regression, BatchRunner, Signal]:
    """Many exact columns can seem to leave no signal, when they only took part of the error."""
    if (
        signal.weakest <= 0
        and leverage.can_adjust(regression)
        and leverage.share(regression) > leverage.MANY
    ):
        own = leverage.adjusted(regression)
        other = own.runner()
        if (left := Signal.of(own, other)).weakest > 0:
            return own, other, left
    signal.require_some(regression)
    return regression, runner, signal


def decided(inputs: Inputs, options: Options) -> Regression:
    """With every choice made that `solve` takes from the data, but with no fit of the response."""
    regression = Regression.of(inputs, options)
    reach.require_row_by_row(regression)
    if regression.is_corrected and regression.method.models_the_error:
        reach.require_smooth(regression)
        reach.require_few_terms(regression)
    _warn_of_assumptions(regression)
    if regression.method_name != "mixture":
        return regression
    runner = regression.runner()
    signal = Signal.of(regression, runner)
    signal.require_some(regression)
    return with_mixture(regression, runner, signal, error_params(regression, runner))


def solve(inputs: Inputs, options: Options) -> Solved:
    regression = Regression.of(inputs, options)
    kind = covariance.choose_type(regression)
    applies = {"model_based_errors": kind == "model", "shared_reading": options.error_cov is None}
    warn_of(doubt for doubt in inputs.doubts if applies[doubt.code])
    reach.require_row_by_row(regression)
    if options.estimates_theta:
        regression = with_estimated_theta(regression)
    runner, signal = regression.runner(), None
    facts, confusions = assessed(regression)
    if regression.model.classical:
        signal = Signal.of(regression, runner)
        facts |= signal.facts()
    plain = regression.with_method("naive")
    if regression.is_corrected:
        checked_rows.check(regression)
        if regression.method.models_the_error:
            reach.require_smooth(regression)
            require_usable_matrices(regression, runner)
        if signal is not None:
            regression, runner, signal = _with_signal(regression, runner, signal)
            plain = regression.with_method("naive")

    fitted = solve_ordinary(plain, runner)
    if plain.model.is_correlated:
        fitted = _run(plain, runner, facts)
    covariance.warn_of_few_units(regression, kind)
    if not regression.is_corrected:
        return replace(Solved.of(plain, fitted), facts=facts, confusions=confusions)
    with collected():  # the corrected fit gives the same warnings
        naive = replace(Solved.of(plain, fitted), facts=facts, confusions=confusions)
    return _corrected(regression, runner, naive, fitted, signal)
