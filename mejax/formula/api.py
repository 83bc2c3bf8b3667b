"""`fit`: from a formula and a table to a result."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._errors import InputError
from .._jax import numbers, require
from ..scores import methods, stacks
from ..scores.families import Quasi, as_family
from ..tracing import one_call
from . import covariance, solving
from .corrected import CorrectedFit
from .curves import fit_curve
from .groups import fit_groups
from .inputs import Inputs, read_inputs
from .maps import fit_map
from .ordinary import OrdinaryFit
from .regression import Options, Regression
from .result import Fit
from .signal import error_table

_SMOOTHERS = {"s": fit_curve, "spatial": fit_map}


@one_call()
def fit(
    formula: str,
    data: Any,
    *,
    family: str | Quasi = "gaussian",
    link: Any = None,
    method: str | None = None,
    weights: Any = None,
    cluster: Any = None,
    time: Any = None,
    corr: Any = None,
    cov_type: str | None = None,
    error_cov: Any = None,
    context: Mapping[str, Any] | None = None,
    theta: float | None = None,
    by: Any = None,
) -> Any:
    """Fit a regression, corrected for the error in its me() terms, and return a `Fit`.

    Args:
        formula: Such as "y ~ me(w1, w2) + age + offset(log(years))".
        data: A pandas or Polars frame, an Arrow table, a dict of columns, or a file's path.
        family: "gaussian", "poisson", "quasipoisson", "binomial", "quasibinomial", "gamma",
            "inverse_gaussian", "negative_binomial", or a `Quasi`.
        link: A link's name, or the inverse link as a JAX function.
        method: The correction. The default depends on the model, and the summary names it.
        weights: Prior weights, as a column's name or a vector. For proportions, the trials.
        cluster: The column, or columns, that say which rows belong together.
        time: The column that places each row within its cluster.
        corr: A GEE's working correlation: "independence", "exchangeable", "ar1", "unstructured" or
            a matrix.
        cov_type: "model", "HC0", "HC1" or "HC3"; with clusters, "cluster" or "mancl_derouen".
        error_cov: The covariance of the me() terms' errors, or "replicates" to estimate it.
        context: Values for names in the formula that are not columns.
        theta: The negative binomial's θ, if it is not to be estimated.
        by: Fit each group of this column, or columns, and return a tidy table in place of a `Fit`.

    Raises:
        InputError: The input cannot be used.
        FitError: No estimate exists.
    """
    chosen = as_family(family, link)
    if theta is not None:
        if chosen.law != "negative_binomial":
            raise InputError("theta= is for family='negative_binomial'.")
        require(theta := float(numbers("theta", theta)), lambda v: v > 0, "theta must be positive")
    if not isinstance(context, Mapping | None):
        raise InputError("context must be a dict of names and values.")
    options = Options(chosen, method, corr, cov_type, error_cov, theta)
    inputs, scope, groups = read_inputs(
        formula, data, chosen, weights, cluster, time, by, context or {}
    )
    smooth = [(name, node) for name in _SMOOTHERS for node in inputs.recipe.special(name)]
    if len(smooth) > 1 or (smooth and by is not None):
        raise InputError("A model can have one s() or spatial() term, and then no by=.")
    if smooth:
        return _SMOOTHERS[smooth[0][0]](inputs, options, scope, smooth[0][1])
    return (
        fit_regression(inputs, options)
        if by is None
        else fit_groups(inputs, options, groups, fit_regression)
    )


def fit_regression(inputs: Inputs, options: Options) -> Fit:
    regression = Regression.of(inputs, options)
    model, method = regression.model, methods.resolve(regression.model, options.method)
    cov_type = covariance.choose_type(regression, method != "naive")
    if model.family.law == "negative_binomial" and options.theta is None:
        regression = replace(
            regression, known=regression.known | {"theta": solving.estimate_theta(regression)}
        )
    runner, known = regression.runner(), regression.known
    errors = error_table(regression, runner, method != "naive") if inputs.noisy else None
    stage, fitted = stacks.ordinary(model), solving.solve_ordinary(regression, runner)
    if regression.is_gee:
        stage = methods.build(model, "naive")
        fitted = solving.solve_method(regression, runner, "naive")
    naive = OrdinaryFit(regression, stage.given(known), fitted, cov_type)
    if errors is not None:
        naive.errors = errors
    if method == "naive":
        return naive
    stage = methods.build(model, method).given(known)
    return CorrectedFit(
        regression, stage, solving.solve_method(regression, runner, method), method, cov_type, naive
    )
