"""The kinds of response that a formula can have, a file for each."""

from typing import Any

from ...formula.recipe import Recipe
from .base import OutcomeKind
from .cox import CoxOutcome
from .gee import GeeOutcome
from .glm import GlmOutcome

# A fit has the first that recognises its formula and its choices.
KINDS: list[type[OutcomeKind]] = [CoxOutcome, GeeOutcome, GlmOutcome]


def outcome_of(recipe: Recipe, choices: dict[str, Any]) -> OutcomeKind:
    """Return the outcome that a formula and the arguments of `fit` describe."""
    kind = next(kind for kind in KINDS if kind.recognises(recipe, choices))
    return kind.checked(choices)


__all__ = ["KINDS", "CoxOutcome", "GeeOutcome", "GlmOutcome", "OutcomeKind", "outcome_of"]
