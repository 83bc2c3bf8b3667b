"""The choices of a fit that are not columns."""

from dataclasses import dataclass
from typing import Any

from .. import methods
from .._errors import InputError, whole_number
from ..formula.recipe import Recipe
from .outcomes import OutcomeKind, outcome_of

MAX_COMPONENTS = 8


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user chose. None leaves a choice to mejax.

    Attributes:
        outcome: The model of the response, with its own choices, such as the family.
        method: The name of the correction.
        cov_type: The kind of covariance, as the user spelt it.
        error_cov: The covariance of the errors, or "replicates".
        components: The number of normals in a mixture.
    """

    outcome: OutcomeKind
    method: str | None = None
    cov_type: str | None = None
    error_cov: Any = None
    components: int | None = None

    @classmethod
    def checked(cls, recipe: Recipe, choices: dict[str, Any]) -> "Options":
        """Return the options for the arguments of `fit` that are in `choices`."""
        outcome = outcome_of(recipe, choices)
        method = choices["method"]
        components = choices["components"]
        if components is not None:
            components = whole_number("components", components, 1, MAX_COMPONENTS)
            if method not in (None, methods.MIXTURE.name):
                raise InputError(f"components= is for method='{methods.MIXTURE.name}'.")
            method = methods.MIXTURE.name
        return cls(
            outcome=outcome,
            method=method,
            cov_type=choices["cov_type"],
            error_cov=choices["error_cov"],
            components=components,
        )
