"""The class of result for each kind of outcome."""

from collections.abc import Callable

from ..fitting.outcomes import CoxOutcome, GlmOutcome, OutcomeKind
from ..fitting.solved import Solved
from .cox import CoxFit
from .glm import GlmFit
from .ordinary import OrdinaryFit
from .regression import RegressionFit


def _glm_result(solved: Solved, naive: RegressionFit | None) -> GlmFit:
    return OrdinaryFit(solved) if naive is None else GlmFit(solved, naive)


# An outcome that is not listed has the result of the class that it extends.
RESULTS: dict[type[OutcomeKind], Callable[[Solved, RegressionFit | None], RegressionFit]] = {
    GlmOutcome: _glm_result,
    CoxOutcome: CoxFit,
}


def result_for(solved: Solved) -> RegressionFit:
    """Return a solved regression as the user's result."""
    kind = next(kind for kind in type(solved.regression.outcome).__mro__ if kind in RESULTS)
    naive = None if solved.naive is None else result_for(solved.naive)
    return RESULTS[kind](solved, naive)
