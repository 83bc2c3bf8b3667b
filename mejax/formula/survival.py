"""A response of the form Surv(time, event) or Surv(start, stop, event)."""

import ast

import numpy as np

from .._errors import InputError, listed
from .evaluate import Scope
from .parse import keywords
from .response import Response

TIED = 1.5e-8  # times that differ by less than this share of their size, as in R


def arguments(node: ast.Call) -> tuple[ast.expr | None, ast.expr, ast.expr]:
    """The start, if there is one, the stop and the event."""
    given = keywords(node, "Surv", ("time", "time2", "event"))
    args = [*node.args, *(given[name] for name in ("time", "time2", "event") if name in given)]
    if len(args) not in (2, 3):
        raise InputError("Write Surv(time, event), or Surv(start, stop, event).")
    return (args[0] if len(args) == 3 else None), args[-2], args[-1]


def without_rounding(times: np.ndarray) -> np.ndarray:
    """With times that differ only by rounding made equal."""
    distinct, places = np.unique(times, return_inverse=True)
    size = min(abs(distinct).mean(), 10 * np.ptp(distinct))
    new = np.r_[True, np.diff(distinct) > TIED * size]
    return distinct[new][np.cumsum(new) - 1][places]


def _events(scope: Scope, node: ast.expr) -> tuple[np.ndarray, tuple[str, ...]]:
    label, value = scope.formula.label(node), scope.value(node)
    advice = f"Say which value is the event, as in Surv(time, {label} == 2)."
    if hasattr(value, "cat"):
        raise InputError(
            f"The event {label} must be 0 and 1, or booleans, but it holds the labels "
            f"{listed(value.cat.categories)}. {advice.replace('2', repr(value.cat.categories[-1]))}"
        )
    event = scope.numbers(node, "The event")
    if event.max() == 2 and np.isin(event, (1, 2)).all():
        return event - 1, (f"{label} is read as 1 for censored and 2 for an event.",)
    if len(bad := np.flatnonzero((event != 0) & (event != 1))):
        scope.refuse(bad, f"The event {label} must be 0 or 1", event, advice)
    if not event.any():
        raise InputError(f"There are no events: {label} is 0 in every row that is used.")
    return event, ()


def _times(scope: Scope, node: ast.expr, may_be_dates: bool) -> tuple[np.ndarray, bool]:
    label = scope.formula.label(node)
    dates = isinstance(node, ast.Name) and scope.table.holds_dates(label)
    if dates and not may_be_dates:
        raise InputError(
            f"{label} holds dates, and Surv(time, event) needs durations. Subtract the date of "
            f"entry, as in Surv({label} - entered, event), which gives days."
        )
    if hasattr(scope.value(node), "cat"):
        raise InputError(
            f"The times {label} hold text. Convert them to numbers, or to dates with "
            "pandas.to_datetime."
        )
    times = scope.numbers(node, "A time")
    if not dates and len(bad := np.flatnonzero(times < 0)):
        scope.refuse(bad, f"The time {label} is negative", times)
    return times, dates


def read_survival(scope: Scope, node: ast.Call) -> Response:
    first, last, status = arguments(node)
    stop, dates = _times(scope, last, first is not None)
    event, notes = _events(scope, status)
    if first is None:
        return Response(event, stop=without_rounding(stop), notes=notes)
    start, start_dates = _times(scope, first, True)
    if dates != start_dates:
        raise InputError("In Surv(start, stop, event), both times must be dates, or neither.")
    start, stop = np.split(without_rounding(np.concatenate([start, stop])), 2)
    if len(bad := np.flatnonzero(stop <= start)):
        problem = f"The stop {scope.formula.label(last)} is not after its start"
        scope.refuse(bad, problem, stop, "A row is at risk on (start, stop].")
    return Response(event, start=start, stop=stop, notes=notes)
