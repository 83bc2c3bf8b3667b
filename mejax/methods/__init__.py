"""The corrections, a file for each: what it suits, what it assumes, and its stack."""

from .._doubts import Doubt
from .._errors import InputError, listed, lookup
from ..measurement.borrowed import Borrowed
from ..scores.gee import Gee
from .augmented import AUGMENTED
from .calibration import CALIBRATION
from .conditional import CONDITIONAL
from .corrected_naive import CORRECTED_NAIVE
from .corrected_score import CORRECTED
from .method import Method
from .model import Model
from .naive import NAIVE
from .projection import PROJECTION
from .quasi_score import MIXTURE, QUASI
from .simex import SIMEX
from .structural import STRUCTURAL, has_closed_form
from .two_stage import TWO_STAGE

# A model's default is the first that suits it and will be its default.
METHODS = {
    method.name: method
    for method in (
        AUGMENTED,
        CORRECTED,
        CONDITIONAL,
        TWO_STAGE,
        MIXTURE,
        QUASI,
        PROJECTION,
        CALIBRATION,
        STRUCTURAL,
        CORRECTED_NAIVE,
        SIMEX,
        NAIVE,
    )
}
ALIASES = {"pn": "naive", "pcs": "cs"}

# A study that names no methods runs these. Saved studies depend on the list and on its order.
_STUDIED = (CORRECTED, CONDITIONAL, CALIBRATION, QUASI, STRUCTURAL, CORRECTED_NAIVE, SIMEX, NAIVE)


def suitable(model: Model) -> list[str]:
    """Return the names of the methods that can fit a model."""
    if not model.measurements:
        return [NAIVE.name]
    return [name for name, method in METHODS.items() if method.suits(model.independent)]


def studied_by_default(model: Model) -> tuple[str, ...]:
    """Return the names of the methods that a study runs when it names none."""
    names = suitable(model)
    if not (has_closed_form(model) and model.classical):
        names = [name for name in names if name not in (CORRECTED.name, QUASI.name)]
    return tuple(method.name for method in _STUDIED if method.name in names)


def _kinds_of_error(model: Model) -> list[str]:
    return list(dict.fromkeys(measurement.title for measurement in model.measurements))


def _described(model: Model) -> str:
    """Return the facts about a model that decide which methods suit it."""
    facts = [model.outcome.description]
    if not model.measurements:
        facts.append("no noisy covariate")
    elif not model.is_linear:
        facts.append("a curve" if model.columns.monomials is None else "a polynomial")
    return ", ".join(facts + _kinds_of_error(model))


def _default(model: Model) -> Method:
    for name in suitable(model):
        if METHODS[name].is_default(model):
            return METHODS[name]
    raise InputError(
        f"No method corrects a model with all of these: {listed(_kinds_of_error(model))}. Give "
        "every noisy term truth=, or every one the size of its error."
    )


def _require_usable_validation(model: Model) -> None:
    """Refuse a calibration from another table that would have to allow for wrong labels."""
    is_borrowed = any(isinstance(measurement, Borrowed) for measurement in model.continuous)
    if is_borrowed and not model.has_only_continuous_errors:
        raise InputError(
            "validation= cannot serve a me() term that stands beside mc(). Give me() the size of "
            "its error in place of truth=. Or, if the checked rows have the response, put them in "
            "the main table and give every noisy term truth=."
        )


def resolve(model: Model, name: str | None) -> Method:
    """Return the method of this name, if it suits the model. None gives the default."""
    _require_usable_validation(model)
    if name is None:
        return _default(model)
    if isinstance(name, str):  # `lookup` has the words for anything else
        method = lookup("method", ALIASES.get(name, name), METHODS)
    else:
        method = lookup("method", name, METHODS)
    choices = suitable(model)
    if method.name not in choices:
        raise InputError(
            f"Method '{name}' does not suit this model ({_described(model)}). Use one of: "
            f"{', '.join(choices)}."
        )
    return method


def explain_failure(method: Method, model: Model, cause: str) -> str:
    """Return the whole message for a fit that found no root. `cause` is a clause that says why."""
    others = [name for name in suitable(model) if name != method.name and METHODS[name].corrects]
    advice = f" Try method= {listed(map(repr, others))}." if others else ""
    if method.failure:
        return method.failure.format(title=method.title, cause=cause) + advice
    if isinstance(model.outcome, Gee):
        return f"The GEE with corr='{model.outcome.corr}' has no estimate: {cause}."
    return f"Method '{method.name}' has no estimate: {cause}.{advice}"


def doubts_about(method: Method, model: Model) -> list[Doubt]:
    """Return the reasons to distrust a method in this model that need no look at the data."""
    doubts = []
    if not model.normal_errors and method.needs_normal_errors(model):
        message = (
            f"Method '{method.name}' assumes normal errors, and takes only the mean and variance "
            "from law=, so it is approximate here."
        )
        if CORRECTED.name in suitable(model):
            message += f" Method '{CORRECTED.name}' uses the whole law."
        doubts.append(Doubt("errors_not_normal", message))
    if caveat := method.caveat(model):
        doubts.append(Doubt("method_caveat", caveat))
    return doubts
