"""Read a me() term: its readings, and what its keywords say of their error."""

import ast
from collections.abc import Callable

import numpy as np

from .._errors import InputError
from .._jax import numbers
from ..laws import Normal
from ..laws._base import as_law
from ..measurement import Measurement, Observed
from ..measurement.berkson import Berkson
from ..measurement.classical import KnownLaw, Reliability, RowVariance, Unknown
from ..measurement.instrument import Instrumented
from ..measurement.replicates import OtherSubjects, Replicates, compare_means, require_repeats
from ..measurement.validated import Validated
from .evaluate import Scope
from .noisy import Term, term_name

Read = tuple[Measurement, np.ndarray | None]  # with the columns that go beside the readings


def readings_of(scope: Scope, args: list[ast.expr]) -> np.ndarray:
    columns = [scope.numbers(arg, "A reading in me()", gaps=True) for arg in args]
    return np.array(columns).T


def instruments_in(node: ast.expr) -> list[ast.expr]:
    """From instrument=t, instrument=[t, u] or instrument=c(t, u)."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("c", "cbind"):
        return node.args
    return node.elts if isinstance(node, ast.List | ast.Tuple) else [node]


def _size(spelt: str) -> Callable[[Scope, str, ast.expr], Read]:
    def read(scope: Scope, name: str, node: ast.expr) -> Read:
        values, by_row = scope.numbers(node, f"{spelt}="), bool(np.ndim(scope.value(node)))
        if len(bad := np.flatnonzero((values < 0) | (values > 1e150))):
            what = "variance" if spelt == "var" else "standard deviation"
            fault = "negative" if values[bad[0]] < 0 else "too large"
            if not by_row:
                raise InputError(f"The error {what} of {name} is {fault}: {values[0]:g}.")
            scope.refuse(bad, f"The error {what} of {name} is {fault}", values)
        power = 2 if spelt == "sd" else 1
        if by_row:
            return RowVariance(spelt=spelt), values[:, None] ** power
        return KnownLaw(law=Normal(var=values[0] ** power), spelt=spelt), None

    return read


def _law(scope: Scope, name: str, node: ast.expr) -> Read:
    law = as_law("law=", scope.value(node))
    if law.dim != 1:
        raise InputError(f"The error law of {name} must be that of one number.")
    return KnownLaw(law=law), None


def _reliability(scope: Scope, name: str, node: ast.expr) -> Read:
    value = Reliability.checked(name, numbers("reliability", scope.value(node)))
    return Reliability(reliability=value[None]), None


def _truth(scope: Scope, name: str, node: ast.expr) -> Read:
    if scope.has_validation and not scope.variables(node):  # only the other table need have it
        return Validated(), np.full((scope.count, 1), np.nan)
    return Validated(), scope.numbers(node, "truth=", gaps=True)[:, None]


def _instrument(scope: Scope, name: str, node: ast.expr) -> Read:
    columns = []
    for part in instruments_in(node):
        value = scope.value(part)
        if hasattr(value, "cat"):
            columns += [
                value.cat.codes.to_numpy() == k for k in range(1, len(value.cat.categories))
            ]
        else:
            columns.append(scope.numbers(part, "An instrument"))
    if not columns:
        raise InputError(f"instrument= for {name} needs a column that varies.")
    values = np.array(columns, float).T
    return Instrumented.of(values), values


def _other_subjects(scope: Scope, name: str, node: ast.expr) -> Read:
    try:
        readings = np.asarray(scope.value(node), float)
    except (TypeError, ValueError):
        readings = np.zeros(0)
    if readings.ndim != 2 or readings.shape[1] < 2 or np.isinf(readings).any():
        raise InputError(
            "replicates= must be a table of numbers from the context, with a column for each "
            "reading."
        )
    require_repeats(name, readings)
    return OtherSubjects(readings=readings), None


KINDS = {
    "var": _size("var"),
    "sd": _size("sd"),
    "law": _law,
    "reliability": _reliability,
    "truth": _truth,
    "instrument": _instrument,
    "replicates": _other_subjects,
}


def _repeated(scope: Scope, name: str, node: ast.Call, readings: np.ndarray) -> Read:
    labels = [scope.formula.label(arg) for arg in node.args]
    if len(set(labels)) < len(labels):
        raise InputError(f"me({name}) lists the same reading twice.")
    require_repeats(name, readings)
    compare_means(readings, labels)
    return Replicates(), None


def read_continuous(scope: Scope, node: ast.Call) -> Term:
    name, given = term_name(scope.formula, node), {str(k.arg): k.value for k in node.keywords}
    readings, kinds = readings_of(scope, node.args), [kind for kind in KINDS if kind in given]
    stated = [f"{kind}=" for kind in kinds]
    if len(node.args) > 1:
        stated.append("repeated readings")
    if len(stated) > 1:
        raise InputError(
            f"me({name}) has conflicting information about its error: {' and '.join(stated)}. Give "
            "one kind."
        )
    if kinds:
        measurement, beside = KINDS[kinds[0]](scope, name, given[kinds[0]])
    else:
        measurement, beside = (
            _repeated(scope, name, node, readings) if stated else (Unknown(), None)
        )
    if "berkson" in given and _flag(scope, given["berkson"]):
        measurement = Berkson.of(name, measurement)
    return Term(name, Observed(readings, beside), measurement)


def _flag(scope: Scope, node: ast.expr) -> bool:
    value = scope.value(node)
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"berkson= must be True or False, not {scope.formula.label(node):.60}.")
    return bool(value)
