"""The corrections, a file for each: what it suits, what it assumes, and its stack."""

from .._errors import InputError, listed, lookup
from .augmented import AUGMENTED
from .calibration import CALIBRATION
from .conditional import CONDITIONAL
from .corrected_naive import CORRECTED_NAIVE
from .corrected_score import CORRECTED
from .method import Method
from .model import Model
from .naive import NAIVE
from .quasi_score import MIXTURE, QUASI
from .simex import SIMEX
from .structural import STRUCTURAL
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
        CALIBRATION,
        STRUCTURAL,
        CORRECTED_NAIVE,
        SIMEX,
        NAIVE,
    )
}
ALIASES = {"pn": "naive", "pcs": "cs"}


def suitable(model: Model) -> list[str]:
    if not model.measurements:
        return ["naive"]
    return [name for name, method in METHODS.items() if method.suits(model.independent)]


def _described(model: Model) -> str:
    facts = [model.outcome.description]
    if not model.measurements:
        facts.append("no noisy covariate")
    elif not model.is_linear:
        facts.append("a curve" if model.columns.monomials is None else "a polynomial")
    return ", ".join([*facts, *dict.fromkeys(own.title for own in model.measurements)])


def resolve(model: Model, name: str | None) -> Method:
    """The method of this name, if it suits the model. None gives the default."""
    choices = suitable(model)
    if name is None:
        for choice in choices:
            if METHODS[choice].is_default(model):
                return METHODS[choice]
        titles = listed(dict.fromkeys(own.title for own in model.measurements))
        raise InputError(
            f"No method corrects a model with all of these: {titles}. Give every noisy term "
            "truth=, or every one the size of its error."
        )
    method = lookup("method", ALIASES.get(name, name) if isinstance(name, str) else name, METHODS)
    if method.name not in choices:
        raise InputError(
            f"Method '{name}' does not suit this model ({_described(model)}). Use one of: "
            f"{', '.join(choices)}."
        )
    return method
