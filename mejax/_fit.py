"""`fit`: read the formula, solve, and wrap the result."""

from collections.abc import Mapping
from typing import Any

from ._errors import InputError
from .fitting.curves import solve_curve
from .fitting.groups import fit_groups
from .fitting.maps import solve_map
from .fitting.options import Options
from .fitting.request import Request
from .fitting.solved import Solved
from .fitting.solving import solve
from .formula.evaluate import Scope
from .formula.inputs import Inputs
from .formula.roles import Roles
from .formula.smooth import read_curve, read_map
from .results.cox import CoxFit
from .results.curve import CurveFit
from .results.glm import GlmFit
from .results.groups import group_table
from .results.map import MapFit
from .results.ordinary import OrdinaryFit
from .results.regression import RegressionFit
from .scores.families import Quasi
from .tracing import one_call


@one_call()
def fit(
    formula: str,
    data: Any,
    *,
    family: str | Quasi | None = None,
    link: Any = None,
    method: str | None = None,
    weights: Any = None,
    weight_type: str | None = None,
    cluster: Any = None,
    strata: Any = None,
    time: Any = None,
    corr: Any = None,
    cov_type: str | None = None,
    error_cov: Any = None,
    components: int | None = None,
    sampled: Any = None,
    validation: Any = None,
    ties: str | None = None,
    context: Mapping[str, Any] | None = None,
    theta: float | None = None,
    by: Any = None,
) -> Any:
    """Fit a regression, corrected for the error in its me() and mc() terms, and return a `Fit`.

    Args:
        formula: Such as "y ~ me(w1, w2) * sex + age", or "Surv(days, died) ~ ..." for a Cox model.
        data: A pandas or Polars frame, an Arrow table, a dict of columns, or a file's path.
        family: "gaussian", the default; "poisson", "quasipoisson", "binomial", "quasibinomial",
            "gamma", "inverse_gaussian", "negative_binomial", or a `Quasi`.
        link: A link's name, or the inverse link as a JAX function.
        method: The correction. The default depends on the model, and the summary names it.
        weights: A column's name, or a vector.
        weight_type: "prior", the default, for precisions or a proportion's trials; "frequency" for
            counts of identical rows; or "sampling" for a survey's.
        cluster: The column, or columns, that say which rows belong together; a survey's units.
        strata: A survey's strata.
        time: The column that places each row within its cluster.
        corr: A GEE's working correlation: "independence", "exchangeable", "ar1", "unstructured" or
            a matrix.
        cov_type: "model", "HC0", "HC1" or "HC3"; with clusters, "cluster" or "mancl_derouen".
        error_cov: The covariance of the me() terms' errors, or "replicates" to estimate it.
        components: The number of normals for method "mixture", if the data are not to choose it.
        sampled: The column of each row's chance of being checked, for terms with truth=.
        validation: Another table or file, in which the terms with truth= have their true values.
        ties: For a Cox model: "efron", the default, or "breslow".
        context: Values for names in the formula that are not columns.
        theta: The negative binomial's θ, if it is not to be estimated.
        by: Fit each group of this column, or columns, and return a tidy table in place of a `Fit`.

    Raises:
        InputError: The input cannot be used.
        FitError: No estimate exists.
    """
    request = Request(
        formula=formula,
        context=context,
        roles=Roles(
            weights=weights,
            weight_type=weight_type,
            cluster=cluster,
            strata=strata,
            time=time,
            by=by,
            sampled=sampled,
            validation=validation,
        ),
        choices={
            "family": family,
            "link": link,
            "method": method,
            "corr": corr,
            "cov_type": cov_type,
            "error_cov": error_cov,
            "theta": theta,
            "components": components,
            "ties": ties,
        },
    )
    return result_of(*request.read(data))


def result_of(inputs: Inputs, options: Options, scope: Scope, keys: Any) -> Any:
    recipe = inputs.recipe
    curves, maps = recipe.formula.special("s"), recipe.formula.special("spatial")
    if len(curves + maps) > 1 or (curves + maps and keys is not None):
        raise InputError("A model can have one s() or spatial() term, and then no by=.")
    if curves:
        return CurveFit(solve_curve(inputs, options, read_curve(inputs, scope, curves[0])))
    if maps:
        return MapFit(solve_map(inputs, options, read_map(inputs, scope, maps[0])))
    if keys is None:
        return _wrapped(solve(inputs, options))
    groups = list(keys.groupby(list(keys), observed=True, sort=True).indices.values())
    return group_table(keys.iloc[[rows[0] for rows in groups]], fit_groups(inputs, options, groups))


def _wrapped(solved: Solved) -> RegressionFit:
    naive = None if solved.naive is None else _wrapped(solved.naive)
    if solved.regression.inputs.is_survival:
        return CoxFit(solved, naive)
    return OrdinaryFit(solved) if naive is None else GlmFit(solved, naive)
