"""A me() term: its readings, and what is known of their error."""

import ast
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from .._errors import InputError, unknown, warn, whole_number
from .._jax import numbers
from ..laws import Law, Normal
from ..laws._base import as_law
from .evaluate import Scope

MAX_DEGREE, MAX_READINGS = 10, 100
KINDS = ("var", "sd", "law", "reliability", "truth", "replicates")
_DIFFERENT_MEANS = 5.0  # standard errors


@dataclass(frozen=True)
class Noisy:
    name: str
    degree: int
    readings: np.ndarray  # (rows, readings), with NaN for gaps
    kind: str | None = None  # as in `Model.kinds`, or "external"; None if nothing is known
    law: Law | None = None
    reliability: float = np.nan
    column: np.ndarray | None = None  # each row's variance, or its true value
    external: np.ndarray | None = None  # repeated readings of other subjects
    given_as: str = ""

    @property
    def count(self) -> np.ndarray:
        return (~np.isnan(self.readings)).sum(axis=1)

    @property
    def mean(self) -> np.ndarray:
        return np.nanmean(self.readings, axis=1)

    @property
    def labels(self) -> list[str]:
        return [self.name, *(f"{self.name}^{r}" for r in range(2, self.degree + 1))]

    def take(self, rows: np.ndarray) -> "Noisy":
        return replace(
            self,
            readings=self.readings[rows],
            column=None if self.column is None else self.column[rows],
        )


def keywords(node: ast.Call, function: str, allowed: tuple[str, ...]) -> dict[str, ast.expr]:
    given = {str(keyword.arg): keyword.value for keyword in node.keywords}
    for name in given.keys() - set(allowed):
        raise unknown(f"argument of {function}():", name, allowed)
    if len(given) < len(node.keywords):
        raise InputError(f"{function}() has an argument twice.")
    return given


def term_name(scope: Scope, node: ast.Call) -> str:
    given = keywords(node, "me", (*KINDS, "degree", "name"))
    if not 1 <= len(node.args) <= MAX_READINGS:
        raise InputError(
            f"me() needs from 1 to {MAX_READINGS} readings, as in me(w, var=0.25) or me(w1, w2)."
        )
    name = given.get("name", node.args[0])
    return (
        name.value
        if isinstance(name, ast.Constant) and isinstance(name.value, str)
        else scope.formula.label(name)
    )


def readings_of(scope: Scope, node: ast.Call) -> np.ndarray:
    return np.column_stack(
        [scope.numbers(arg, "A reading in me()", gaps=True) for arg in node.args]
    )


def read_noisy(scope: Scope, node: ast.Call) -> Noisy:
    name, given = term_name(scope, node), {str(k.arg): k.value for k in node.keywords}
    degree = (
        whole_number(f"The degree of {name}", scope.value(given["degree"]), 1, MAX_DEGREE)
        if "degree" in given
        else 1
    )
    term = Noisy(name, degree, readings_of(scope, node))
    kinds = [f"{kind}=" for kind in KINDS if kind in given] + ["repeated readings"] * (
        len(node.args) > 1
    )
    if len(kinds) > 1:
        raise InputError(
            f"me({name}) has conflicting information about its error: {' and '.join(kinds)}. Give "
            "one kind."
        )
    if len(node.args) > 1:
        labels = [scope.formula.label(arg) for arg in node.args]
        if len(set(labels)) < len(labels):
            raise InputError(f"me({name}) lists the same reading twice.")
        require_replicates(term)
        _compare_means(term.readings, labels)
        return replace(term, kind="replicates")
    if not kinds:
        return term
    kind = kinds[0][:-1]
    if kind == "truth":
        return replace(term, kind="truth", column=scope.numbers(given[kind], "truth=", gaps=True))
    if kind in ("var", "sd"):
        values = scope.numbers(given[kind], f"{kind}=")
        by_row = bool(np.ndim(scope.value(given[kind])))
        if len(bad := np.flatnonzero((values < 0) | (values > 1e150))):
            problem = (
                f"The error {'variance' if kind == 'var' else 'standard deviation'} of {name} is "
                f"{'negative' if values[bad[0]] < 0 else 'too large'}"
            )
            if not by_row:
                raise InputError(f"{problem}: {values[0]:g}.")
            scope.refuse(bad, problem, values)
        values = values**2 if kind == "sd" else values
        if by_row:
            return replace(term, kind="row", column=values, given_as=kind)
        return replace(term, kind="law", law=Normal(var=values[0]), given_as=kind)
    value = scope.value(given[kind])
    if kind == "law":
        if as_law("law=", value).dim != 1:
            raise InputError(f"The error law of {name} must be that of one number.")
        return replace(term, kind="law", law=value)
    if kind == "reliability":
        return replace(
            term,
            kind="reliability",
            reliability=float(checked_reliability(name, numbers("reliability", value))),
        )
    try:
        external = np.asarray(value, float)
    except (TypeError, ValueError):
        external = np.zeros(0)
    if external.ndim != 2 or external.shape[1] < 2 or np.isinf(external).any():
        raise InputError(
            "replicates= must be a table of numbers from the context, with a column for each "
            "reading."
        )
    require_replicates(replace(term, readings=external))
    return replace(term, kind="external", external=external)


def checked_reliability(name: str, value: np.ndarray) -> np.ndarray:
    if ((value <= 0) | (value > 1)).any():
        raise InputError(
            f"The reliability of {name} must be above 0 and at most 1, not {value.tolist()}."
        )
    return value


def require_replicates(term: Noisy) -> None:
    if not (term.count > 1).any():
        raise InputError(
            f"No row has two readings of {term.name}, so its error variance cannot be estimated. "
            "Give var= or reliability=."
        )


def _compare_means(readings: np.ndarray, labels: list[str]) -> None:
    for a, b in combinations(range(len(labels)), 2):
        difference = readings[:, a] - readings[:, b]
        difference = difference[~np.isnan(difference)]
        if len(difference) >= 10 and abs(difference.mean()) > _DIFFERENT_MEANS * difference.std(
            ddof=1
        ) / np.sqrt(len(difference)):
            warn(
                f"The readings {labels[a]} and {labels[b]} differ in mean by "
                f"{difference.mean():.3g}, far more than chance (standard error "
                f"{difference.std(ddof=1) / np.sqrt(len(difference)):.2g}). If they are not "
                "replicates of one quantity, the error variance is overstated."
            )
            return
