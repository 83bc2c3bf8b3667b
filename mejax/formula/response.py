"""The response, checked against its family."""

import ast
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._doubts import Doubt
from .._errors import InputError, listed
from .._types import Array
from ..measurement.validated import CheckedResponse
from ..rows import Selection
from ..scores.families import Family
from .categorical import dropped_levels, read_categorical
from .conform import as_categories
from .continuous import read_continuous
from .evaluate import Scope
from .noisy import Term, true_values
from .parse import call_name, keywords_of

# For each range that a response can have: what a value outside it does wrong, and any advice.
_RANGES = {
    "proportion": (
        "must be in [0, 1]",
        "For counts, give the proportion with the trials as weights=, or write "
        "cbind(successes, failures).",
    ),
    "count": ("cannot be negative", ""),
    "positive": ("must be positive", ""),
}


@dataclass(frozen=True)
class Response:
    """The left side of a formula, in the rows in use.

    Attributes:
        y: The response. For a time to an event, it is whether the event happened.
        trials: The trials of cbind(), of which `y` is the proportion that succeeded.
        term: The response as a noisy term, if it is one.
        start: When each row comes under observation, in Surv(start, stop, event).
        stop: The time of the event, or of censoring.
        notes: What the summary must say of how it was read.
    """

    y: np.ndarray
    trials: np.ndarray | None = None
    term: Term | None = None
    start: np.ndarray | None = None
    stop: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def take(self, chosen: Selection) -> "Response":
        """Return the response of some rows."""
        return replace(
            self,
            y=self.y[chosen],
            trials=None if self.trials is None else self.trials[chosen],
            term=None if self.term is None else self.term.take(chosen),
            start=None if self.start is None else self.start[chosen],
            stop=None if self.stop is None else self.stop[chosen],
        )


def counts_in(node: ast.expr, family: Family | None) -> list[ast.expr]:
    """Return the successes and failures of a binomial cbind(), and nothing for other responses."""
    is_binomial = family is not None and family.law == "binomial"
    if is_binomial and isinstance(node, ast.Call) and call_name(node) == "cbind":
        return node.args if len(node.args) == 2 else []
    return []


def range_of(family: Family) -> str | None:
    """Return the name of the range that a family's response has, or None if any number will do."""
    if family.law == "binomial":
        return "proportion"
    if family.law in ("poisson", "negative_binomial"):
        return "count"
    return "positive" if family.domain == "positive" else None


def is_outside(response_range: str, y: Array) -> Array:
    """Return a mask of the responses that lie outside a range. A gap does not."""
    if response_range == "proportion":
        return (y < 0) | (y > 1)
    return y < 0 if response_range == "count" else y <= 0


def _require_range(scope: Scope, family: Family, label: str, y: np.ndarray) -> None:
    response_range = range_of(family)
    if response_range is not None:
        problem, advice = _RANGES[response_range]
        outside = np.asarray(is_outside(response_range, y))
        scope.refuse_rows(outside, f"The {family.name} response {label} {problem}", y, advice)


def _note_of_success(scope: Scope, node: ast.expr, label: str, levels: pd.Index) -> str:
    """Check that a binomial response has two labels, and say which is the success."""
    in_table = [*levels, *dropped_levels(scope, node, levels)]
    if len(in_table) != 2:
        raise InputError(
            f"A binomial response needs two labels, but {label} has {len(in_table)}: "
            f"{listed(in_table)}. Say which is the success, as in ({label} == {in_table[-1]!r})."
        )
    if len(levels) != 2:
        raise InputError(
            f"A binomial response needs two labels, but {label} is {levels[0]!r} in every row that "
            "is used."
        )
    return f"The model is for the chance that {label} is '{levels[1]}'."


def _mislabelled(scope: Scope, family: Family, node: ast.Call) -> Response:
    """Read a response in mc()."""
    term = read_categorical(scope, node)
    if family.law != "binomial":
        raise InputError(f"A response in mc() needs family='binomial', not {family.name}.")
    assert term.levels is not None
    note = _note_of_success(scope, node.args[0], term.name, term.levels)
    return Response(term.mean, term=term, notes=() if list(term.levels) == [0, 1] else (note,))


def _checked(scope: Scope, family: Family, node: ast.Call) -> Response:
    """Read a response in me(), whose true value is known in some rows."""
    if keywords_of(node).keys() - {"name"} != {"truth"} or len(node.args) > 1:
        raise InputError(
            "me() in the response needs one reading and truth=. An error that is independent of "
            "all else does not bias a model of the mean, so without truth=, leave me() out."
        )
    term = read_continuous(scope, node)
    _require_range(scope, family, term.name, term.mean)
    _require_range(scope, family, term.name, true_values(term.observed))
    return Response(term.mean, term=replace(term, measurement=CheckedResponse()))


def _proportion(scope: Scope, label: str, counts: list[ast.expr]) -> Response:
    """Read cbind(successes, failures)."""
    both = np.column_stack([scope.numbers(node, "A count") for node in counts])
    scope.refuse_rows(both.min(axis=1) < 0, f"{label} has a negative count", both)
    trials = both.sum(axis=1)
    return Response(both[:, 0] / trials, trials=trials)


def read_response(scope: Scope, family: Family) -> Response:
    """Return the response of a GLM, in the rows in use."""
    node = scope.formula.response
    label = scope.formula.label(node)
    if isinstance(node, ast.Call) and call_name(node) == "mc":
        return _mislabelled(scope, family, node)
    if isinstance(node, ast.Call) and call_name(node) == "me":
        return _checked(scope, family, node)
    if counts := counts_in(node, family):
        return _proportion(scope, label, counts)
    if family.law == "binomial":
        value = scope.value(node)
        if np.shape(value) == (scope.count,) and value.dtype.kind not in "fiubc":
            labels = as_categories(value).cat
            note = _note_of_success(scope, node, label, labels.categories)
            return Response(labels.codes.to_numpy(float), notes=(note,))
    y = scope.numbers(node, "The response")
    _require_range(scope, family, label, y)
    return Response(y)


def doubt_fractions(
    family: Family, label: str, response: Response, precisions: np.ndarray | None
) -> list[Doubt]:
    """Return a doubt if a family that takes its variance from whole counts was given fractions.

    `precisions` are the prior weights, which for a proportion are its trials.
    """
    if family.dispersed or response.term is not None:
        return []
    counts = response.y
    is_binomial = family.law == "binomial"
    if response.trials is not None:
        counts = counts * response.trials
    elif is_binomial and precisions is not None and (counts % 1).any():
        counts = counts * precisions
    if (abs(counts - counts.round()) <= 0.01).all():
        return []
    advice = "Consider quasipoisson."
    if is_binomial:
        advice = "Give the trials as weights=, or use quasibinomial."
    message = (
        f"The {family.name} response {label} is not made of whole counts, so its model-based "
        f"errors may be wrong. {advice}"
    )
    return [Doubt("model_based_errors", message)]
