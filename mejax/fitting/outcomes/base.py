"""What every kind of outcome answers, so that the rest of `fitting` need not ask which it is."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from ..._doubts import Doubt
from ..._errors import FitError, InputError, listed, with_status
from ..._types import Array, Tree
from ...engine import BatchRunner, Fitted, Status
from ...formula.inputs import Inputs
from ...formula.recipe import Recipe
from ...methods.method import Method
from ...methods.model import Model
from ...methods.stacks import ordinary
from ...rows import Rows, Selection
from ...scores.families import Family
from ...scores.outcome import Outcome

if TYPE_CHECKING:
    from ..regression import Regression

MAX_EXPANDED = 10**7  # rows


class Arranged(NamedTuple):
    """A table's rows in the form that an outcome's equations need.

    Attributes:
        inputs: The rows, which may have been sorted or repeated.
        scores: The outcome's equations for those rows.
        place: Each row's place among the others, if they depend on each other.
        restore: What picks the table's rows from those, in their order.
    """

    inputs: Inputs
    scores: Outcome
    place: Tree = None
    restore: Selection = slice(None)


@dataclass(frozen=True, kw_only=True)
class OutcomeKind(ABC):
    """A model of the response, with the user's choices for it.

    Its equations for one row are a `scores.outcome.Outcome`. This class answers for a whole table.
    A new kind writes the three abstract methods, and whichever others it needs.

    Attributes:
        absorbs_intercept: Whether adding a constant to the linear predictor changes nothing.
        family: The family in whose range the response must lie. A time to an event has none.
    """

    absorbs_intercept: ClassVar[bool] = False

    family: Family | None = None

    # Reading the arguments of `fit`, which are in `choices`

    @classmethod
    @abstractmethod
    def recognises(cls, recipe: Recipe, choices: dict[str, Any]) -> bool:
        """Return whether a formula and its choices ask for this kind of outcome."""

    @classmethod
    @abstractmethod
    def checked(cls, choices: dict[str, Any]) -> Self:
        """Return the outcome with these choices, or refuse those that do not suit it."""

    # Laying out the rows

    @abstractmethod
    def scores(self, inputs: Inputs) -> Outcome:
        """Return its equations, or refuse a table that it cannot fit."""

    def for_method(
        self, method: Method, model: Model, inputs: Inputs
    ) -> tuple["OutcomeKind", list[Doubt]]:
        """Return the outcome that this method can fit rightly, and doubts that say what changed."""
        return self, []

    def arranged(self, inputs: Inputs, method: Method) -> Arranged:
        """Return the rows in the form that its equations need."""
        return Arranged(inputs, self.scores(inputs))

    @staticmethod
    def place_of_row(times: Sequence[Array], weight: Array | None) -> Tree:
        """Return the place of one traced row, from the times in its response and its weight."""
        return None

    def reference_weights(self, rows: Rows) -> np.ndarray:
        """Return the weights under which the covariates are "at their means"."""
        return rows.shares

    def count_absorbed(self, inputs: Inputs) -> int:
        """Return how many intercepts it has beside the design's columns."""
        return 0

    # Its parameters beside the coefficients

    @property
    def is_dispersed(self) -> bool:
        """Whether the variance of the response has a free factor, so that tests are t and F."""
        return False

    @property
    def estimates_dispersion(self) -> bool:
        """Whether Pearson's statistic estimates such a factor."""
        return self.is_dispersed

    @property
    def has_parameters_to_estimate(self) -> bool:
        """Whether `estimated_parameters` has any to give."""
        return False

    def estimated_parameters(self, regression: "Regression") -> dict[str, float]:
        """Return fields of its equations that must be estimated first, and then held fixed."""
        return {}

    # Fitting

    def solve_ordinary(self, regression: "Regression", runner: BatchRunner) -> Fitted:
        """Return the fit that ignores any error and correlation, or say why there is none."""
        model = regression.model.independent
        fitted = runner.fit(ordinary(model).given(model))
        if (status := status_of(fitted)) != Status.CONVERGED:
            raise with_status(FitError(f"The model has no estimate: {status.message}."), status)
        return fitted

    def cause_of_failure(self, status: Status) -> str:
        """Return why a corrected fit ended with this status, though the ordinary one converged."""
        return status.message

    def leverages(self, regression: "Regression", params: Tree) -> np.ndarray | None:
        """Return the leverage of one copy of each independent row, if it has a closed form."""
        return None

    def working_correlation(
        self, regression: "Regression", params: Tree
    ) -> tuple[float | np.ndarray | None, list[Doubt]]:
        """Return the working correlation at the estimates, if it has one, and doubts about it."""
        return None, []


def status_of(fitted: Fitted) -> Status:
    """Return how the fit of a batch of one ended."""
    return Status(int(fitted.solution.status[0]))


def require_several_clusters(rows: Rows) -> None:
    """Refuse a table whose clusters are all one."""
    if rows.cluster is not None and rows.cluster.max() == 0:
        raise InputError("All the rows are in one cluster; a cluster covariance needs several.")


def with_a_row_for_each_copy(inputs: Inputs) -> tuple[Inputs, np.ndarray]:
    """Return the table that frequency weights stand for, and where each row's first copy is."""
    if inputs.rows.counts is None:
        return inputs, np.arange(inputs.n)
    counts = inputs.rows.counts.round().astype(np.int64)
    if counts.sum() > MAX_EXPANDED:
        raise InputError(
            f"The frequency weights sum to {counts.sum():,}. A Cox model or a working correlation "
            f"needs a row for each, and the limit is {MAX_EXPANDED:,}."
        )
    uncounted = replace(inputs, rows=replace(inputs.rows, counts=None))
    return uncounted.take(np.repeat(np.arange(inputs.n), counts)), np.cumsum(counts) - counts


def no_finite_estimate(
    regression: "Regression", cause: str, directions: np.ndarray, scale: np.ndarray
) -> FitError:
    """Return the error for coefficients that run off to infinity, and name them.

    `directions` has a column for each way in which the solver's coefficients drift, and `scale` is
    the size of each of the solver's columns.
    """
    to_user = regression.coordinates.to_user
    drift = np.linalg.norm(to_user @ directions, axis=1) / np.linalg.norm(to_user / scale, axis=1)
    names = [regression.coordinates.names[i] for i in np.flatnonzero(drift > 1e-5)]
    names = [name for name in names if name != "Intercept"] or names
    return with_status(
        FitError(
            f"{cause}, so there is no finite estimate for {listed(names)}. Merge or drop the "
            "levels or terms concerned."
        ),
        Status.SINGULAR,
    )
