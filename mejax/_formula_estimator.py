"""`FormulaEstimator`: whatever `fit` can fit, as an `Estimator`."""

import ast
import inspect
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from ._errors import FitError, InputError, collected, unknown
from ._fit import fit, result_of
from ._jax import Tree, traced
from .engine import (
    Estimate,
    Estimator,
    Fitter,
    Layout,
    OneByOne,
    Solution,
    Staged,
    Status,
    estimate_of,
    fitter_of,
)
from .fitting import covariance
from .fitting.by_row import by_row, sums_over_rows
from .fitting.regression import Regression
from .fitting.request import Request
from .fitting.solving import decided
from .formula.functions import FACTORS, STATEFUL, SUMMARIES
from .formula.one_row import row_formula
from .formula.parse import call_name, parse
from .formula.roles import Roles
from .formula.survival import arguments
from .measurement.mixture import Mixture
from .tracing import one_call

_ARGUMENTS = [
    name for name in inspect.signature(fit).parameters if name not in ("formula", "data", "by")
]
_ROLES = [own.name for own in fields(Roles)]


class FormulaEstimator(Estimator):
    """A formula as an `Estimator`, for `simulate` and `acm`. It reports `fit`'s coefficients.

    A row is a dict with a number for each name in the formula, and NaN for a gap. Levels, knots and
    the number of components are fixed once: by a study's first replicate, or by the data of `fit`.

    It runs on the native kernel, and under `jit`, `vmap` and `grad`, if the score is a sum over
    rows. With clusters, strata, frequency weights, `validation=`, an estimated θ or a smooth term,
    each data set is fitted alone, which is slower.

    Args:
        formula: As for `mejax.fit`.
        **options: Any other argument of `mejax.fit`, but for `by`.
    """

    _request: Request
    _seen: list[Any]  # the last data that its `fit` could look at

    def __init__(self, formula: str, **options: Any) -> None:
        for name in options.keys() - set(_ARGUMENTS):
            raise unknown("argument of FormulaEstimator:", name, _ARGUMENTS)
        if not isinstance(formula, str):
            raise InputError(f"The formula must be a string, not {type(formula).__name__}.")
        given = {name: options.get(name) for name in _ARGUMENTS}
        roles = Roles(**{name: given.pop(name) for name in _ROLES if name in given})
        request = Request(formula=formula, context=given.pop("context"), roles=roles, choices=given)
        super().__init__(None, None)
        vars(self).update(_request=request, _seen=[])

    def __repr__(self) -> str:
        return f"FormulaEstimator({self._request.formula!r})"

    def _asking(self, cov_type: str | None) -> Request:
        """A `cov_type` of its own comes before a study's."""
        choices = self._request.choices
        return replace(
            self._request, choices=choices | {"cov_type": choices["cov_type"] or cov_type}
        )

    @one_call()
    def fit(
        self,
        data: Any,
        *,
        weights: Any = None,
        cluster: Any = None,
        weight_type: str = "sampling",
        backend: str = "auto",
        cov_type: str | None = None,
    ) -> Estimate:
        """As `Estimator.fit`. On a plain table it gives what `mejax.fit` gives.

        Under `jit` or `vmap` it cannot see the data, so a formula with levels, knots or a mixture
        takes them from the last plain table that this estimator fitted.
        """
        by_engine = weights is not None or cluster is not None
        request = self._asking(cov_type or ("HC0" if by_engine else None))
        if not traced(data):
            self._seen[:] = [data]
            if not by_engine and backend == "auto":
                return _estimate(request, data)
        with collected() if traced(data) else nullcontext():  # another table's warnings mislead
            staged = _prepared(request, self._pilot(data))
        if not isinstance(staged, Staged):
            raise InputError(
                "This model is fitted one data set at a time, as mejax.fit does, so it takes a "
                "plain table and no other argument, and cannot be under jit, vmap or grad."
            )
        return staged.fit(
            data, weights=weights, cluster=cluster, weight_type=weight_type, backend=backend
        )

    def _pilot(self, data: Any) -> Any:
        if not traced(data):
            return data
        known = {name: _known(x) for name, x in _as_mapping(data).items()}
        if all(x is not None for x in known.values()):
            return _columns(known)
        return self._seen[0] if self._seen else _stand_in(self._request, list(known))


@fitter_of.register
def _for_a_study(
    method: FormulaEstimator, sample: Callable[[], Tree], cov_type: str | None = None
) -> Fitter:
    return _prepared(method._asking(cov_type), _columns(sample()))


def _known(values: Any) -> Any:
    """Under `grad` alone, a tracer has its values."""
    return values.to_concrete_value() if isinstance(values, jax.core.Tracer) else values


def _as_mapping(data: Tree) -> Mapping[str, Any]:
    if not isinstance(data, Mapping):
        raise InputError("FormulaEstimator needs rows that are dicts, with the formula's names.")
    return data


def _columns(data: Tree) -> dict[str, Any]:
    """A row may hold vectors too, which a formula cannot use."""
    return {name: x for name, x in _as_mapping(data).items() if np.ndim(x) == 1}


def _stand_in(request: Request, names: list[str]) -> dict[str, np.ndarray]:
    """Made-up data, which serve as a pilot for a formula that learns nothing from its table."""
    formula, rng = (
        parse(request.formula, tuple(names), request.roles.names),
        np.random.default_rng(0),
    )
    nodes = [
        node for root in (formula.response, *formula.factors.values()) for node in ast.walk(root)
    ]
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    table: dict[str, Any] = {name: rng.uniform(0.05, 0.95, 500) for name in names}
    binary = [node for node in calls if call_name(node) == "mc"]
    for root in [*binary, *(arguments(node)[2] for node in calls if call_name(node) == "Surv")]:
        used = (formula.label(node) for node in ast.walk(root) if isinstance(node, ast.Name))
        table |= {name: rng.integers(0, 2, 500) + 0.0 for name in used if name in table}
    learns = any(call_name(node) in (*FACTORS, *STATEFUL, *SUMMARIES) for node in calls)
    with suppress(InputError, FitError), collected():
        inputs, options, _, _ = request.read(table)
        if not learns and Regression.of(inputs, options).method_name != "mixture":
            return table
    raise InputError(
        "This model takes levels, knots or a mixture from its data, which jit and vmap hide. Call "
        "this estimator's fit() on one plain data set first."
    )


def _prepared(request: Request, pilot: Any) -> Fitter:
    inputs, options, scope, _ = request.read(pilot)
    formula = inputs.recipe.formula
    request = replace(request, transforms=inputs.recipe.memory.transforms)
    if formula.special("s") or formula.special("spatial"):
        names = list(result_of(*request.read(pilot)).params.index)
        return OneByOne(partial(_one_by_one, request, names), tuple(names), ran_on="xla")
    regression = decided(inputs, options)
    cov_type = covariance.choose_type(regression)
    if sums_over_rows(regression, cov_type):
        with suppress(InputError):
            own = row_formula(inputs, scope, request.roles, options.family)
            rows = {
                name: scope.table.column(name).to_numpy(float, na_value=np.nan)[scope.rows]
                for name in own.names
            }
            return by_row(regression, own, cov_type, rows)
    if isinstance(mixture := regression.model.covariates, Mixture):
        request = replace(request, choices=request.choices | {"components": mixture.size})
    return OneByOne(
        partial(_one_by_one, request, regression.basis.names), tuple(regression.basis.names)
    )


def _one_by_one(request: Request, names: list[str], data: Tree) -> tuple[Any, Any, int]:
    with suppress(InputError, FitError), collected():
        result = result_of(*request.read(_columns(data)))
        if list(result.params.index) == names:
            return result.params.to_numpy(), result.bse.to_numpy(), 0
    return np.full(len(names), np.nan), np.full(len(names), np.nan), int(Status.SINGULAR)


def _estimate(request: Request, data: Any) -> Estimate:
    read = request.read(_columns(data) if isinstance(data, Mapping) else data)
    size = len(read.inputs.recipe.names)
    params, cov = np.full(size, np.nan), np.full((size, size), np.nan)
    solution = Solution(
        theta=params,
        cov=cov,
        last=params,
        status=np.array(int(Status.SINGULAR)),
        steps=np.array(0),
        jacobian=cov,
        meat=cov,
        count=np.array(float(read.inputs.nobs)),
        fault=np.full(2, -1),
    )
    backend = "xla"
    with suppress(FitError):
        result = result_of(*read)
        params, backend = result.params.to_numpy(), getattr(result, "backend", backend)
        solution = getattr(result._solved, "solution", solution._replace(status=np.array(0)))
        solution = solution._replace(theta=params, last=params, cov=result.cov_params().to_numpy())
    return estimate_of(solution, Layout.of(params), backend)
