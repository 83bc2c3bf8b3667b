"""The response, checked against its family."""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import InputError, listed, warn
from ..measurement.validated import CheckedResponse
from ..scores.families import Family
from .categorical import read_categorical
from .continuous import read_continuous
from .evaluate import Scope
from .noisy import Term
from .parse import call_name


@dataclass(frozen=True)
class Response:
    y: np.ndarray  # for a time to an event, whether it happened
    trials: np.ndarray | None = None
    term: Term | None = None  # if it is noisy
    start: np.ndarray | None = None
    stop: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def take(self, rows: Any) -> "Response":
        arrays = {name: getattr(self, name) for name in ("y", "trials", "start", "stop")}
        taken = {name: x[rows] for name, x in arrays.items() if x is not None}
        return replace(self, term=self.term and self.term.take(rows), **taken)


def counts_in(node: ast.expr, family: Family | None) -> list[ast.expr]:
    """The successes and failures of cbind(), or nothing."""
    is_binomial = family is not None and family.law == "binomial"
    if is_binomial and isinstance(node, ast.Call) and call_name(node) == "cbind":
        return node.args if len(node.args) == 2 else []
    return []


def _chance_of(label: str, levels: pd.Index) -> tuple[str, ...]:
    if len(levels) != 2:
        raise InputError(
            f"A binomial response needs two labels, but {label} has {len(levels)}: "
            f"{listed(levels)}."
        )
    return (f"The model is for the chance that {label} is '{levels[1]}'.",)


def _require_range(scope: Scope, family: Family, label: str, y: np.ndarray) -> None:
    """A gap passes."""
    outside, problem, advice = np.zeros(len(y), bool), "", ""
    if family.law == "binomial":
        outside, problem = (y < 0) | (y > 1), "must be in [0, 1]"
        advice = (
            "For counts, give the proportion with the trials as weights=, or write "
            "cbind(successes, failures)."
        )
    elif family.law in ("poisson", "negative_binomial"):
        outside, problem = y < 0, "cannot be negative"
    elif family.domain == "positive":
        outside, problem = y <= 0, "must be positive"
    if outside.any():
        scope.refuse(
            np.flatnonzero(outside), f"The {family.name} response {label} {problem}", y, advice
        )


def _warn_of_fractions(family: Family, label: str, y: np.ndarray, trials: Any) -> None:
    is_binomial = family.law == "binomial"
    counts = y * trials if is_binomial and trials is not None and (y % 1).any() else y
    if not family.dispersed and (abs(counts - counts.round()) > 0.01).any():
        better = (
            "Give the trials as weights=, or use quasibinomial."
            if is_binomial
            else "Consider quasipoisson."
        )
        warn(
            f"The {family.name} response {label} is not made of whole counts, so its model-based "
            f"errors may be wrong. {better}"
        )


def _mislabelled(scope: Scope, family: Family, node: ast.Call) -> Response:
    term = read_categorical(scope, node)
    if family.law != "binomial":
        raise InputError(f"A response in mc() needs family='binomial', not {family.name}.")
    assert term.levels is not None
    notes = _chance_of(term.name, term.levels)
    return Response(term.mean, term=term, notes=() if list(term.levels) == [0, 1] else notes)


def _checked(scope: Scope, family: Family, node: ast.Call) -> Response:
    if {keyword.arg for keyword in node.keywords} - {"name"} != {"truth"} or len(node.args) > 1:
        raise InputError(
            "me() in the response needs one reading and truth=. An error that is independent of "
            "all else does not bias a model of the mean, so without truth=, leave me() out."
        )
    term = read_continuous(scope, node)
    for values in (term.mean, term.observed.beside[:, 0]):
        _require_range(scope, family, term.name, values)
    return Response(term.mean, term=replace(term, measurement=CheckedResponse()))


def read_response(scope: Scope, family: Family, prior: np.ndarray | None) -> Response:
    node = scope.formula.response
    label = scope.formula.label(node)
    if isinstance(node, ast.Call) and call_name(node) in ("mc", "me"):
        return (_mislabelled if call_name(node) == "mc" else _checked)(scope, family, node)
    if counts := counts_in(node, family):
        good, bad = (scope.numbers(arg, "A count") for arg in counts)
        if len(wrong := np.flatnonzero((good < 0) | (bad < 0))):
            scope.refuse(wrong, f"{label} has a negative count", np.column_stack([good, bad]))
        return Response(good / (good + bad), trials=good + bad)
    if family.law == "binomial":
        value = scope.value(node)
        if np.shape(value) == (scope.count,) and value.dtype.kind not in "fiubc":
            labels = pd.Series(getattr(value, "__wrapped__", value)).astype("category").cat
            notes = _chance_of(label, labels.categories)
            return Response(labels.codes.to_numpy(float), notes=notes)
    y = scope.numbers(node, "The response")
    _require_range(scope, family, label, y)
    _warn_of_fractions(family, label, y, prior)
    return Response(y)
