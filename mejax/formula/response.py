"""The response, checked against its family."""

import numpy as np
import pandas as pd

from .._errors import InputError, listed, warn
from ..scores.families import Family
from .evaluate import Scope
from .parse import call_name


def read_response(
    scope: Scope, family: Family, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None, tuple[str, ...]]:
    """The values, the weights (for counts of successes, the trials), and notes for the summary."""
    node = scope.formula.response
    label = scope.formula.label(node)
    if family.law == "binomial":
        value = scope.value(node)
        if isinstance(value, pd.Series):
            levels = value.astype("category").cat.categories
            if len(levels) != 2:
                raise InputError(
                    f"A binomial response needs two labels, but {label} has {len(levels)}: "
                    f"{listed(levels)}."
                )
            return (
                np.asarray(value == levels[1], float),
                weights,
                (f"The model is for the chance that {label} is '{levels[1]}'.",),
            )
        if call_name(node) == "cbind" and np.ndim(value) == 2 and value.shape[1] == 2:
            good, bad = (scope.numbers(arg, "A count") for arg in node.args)  # type: ignore[attr-defined]
            if len(wrong := np.flatnonzero((good < 0) | (bad < 0) | (good + bad == 0))):
                scope.refuse(wrong, f"{label} has a negative count, or no trials", value)
            return good / (good + bad), (good + bad) * (1 if weights is None else weights), ()
    y = scope.numbers(node, "The response")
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
    if not family.dispersed:
        counts = (
            y * weights if family.law == "binomial" and weights is not None and (y % 1).any() else y
        )
        if (abs(counts - counts.round()) > 0.01).any():
            better = (
                "Give the trials as weights=, or use quasibinomial."
                if family.law == "binomial"
                else "Consider quasipoisson."
            )
            warn(
                f"The {family.name} response {label} is not made of whole counts, so its "
                f"model-based errors may be wrong. {better}"
            )
    return y, weights, ()
