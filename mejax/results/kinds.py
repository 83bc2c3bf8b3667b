"""The class of result for each kind of outcome."""

from collections.abc import Callable

from ..fitting.outcomes import CoxOutcome, GlmOutcome, OutcomeKind
from ..fitting.solved import Solved
from .cox import CoxFit
from .glm import GlmFit
from .ordinary import OrdinaryFit
from .regression import RegressionFit


def _glm_result(solved: Solved) -> GlmFit:
    return (
        OrdinaryFit(solved) if solved.naive is None else GlmFit(solved, OrdinaryFit(solved.naive))
    )


def _cox_result(solved: Solved) -> CoxFit:
    return CoxFit(solved, None if solved.naive is None else CoxFit(solved.naive))


# An outcome that is not listed has the result of the class that it extends.
RESULTS: dict[type[OutcomeKind], Callable[[Solved], RegressionFit]] = {
    GlmOutcome: _glm_result,
    CoxOutcome: _cox_result,
}


def result_for(solved: Solved) -> RegressionFit:
    """Return a solved regression as the user's result."""
    kind = next(kind for kind in type(solved.regression.outcome).__mro__ if kind in RESULTS)
    return RESULTS[kind](solved)
