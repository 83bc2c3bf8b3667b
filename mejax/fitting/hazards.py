"""A Cox model's baseline hazard and partial likelihood, with the risks that its method uses."""

from typing import NamedTuple

import numpy as np

from .._jax import Array, Tree
from ..engine import at_rows
from ..methods import METHODS
from ..methods.model import Model, Record
from ..methods.view import View
from ..scores.cox import Cox, Pieces, hazard_steps
from .solved import Solved


def _row(record: Record, model: Model, params: Tree, beta: Array, method: str) -> Pieces:
    pieces = METHODS[method].pieces
    assert pieces is not None
    return pieces(View(model, params, record), beta)._replace(d=None, moment=None)


def _pieces(solved: Solved) -> Pieces:
    own = solved.regression
    return at_rows(_row, own.record, own.model, solved.params, solved.beta, own.method_name)


def log_likelihood(solved: Solved) -> float:
    outcome = solved.regression.model.outcome
    assert isinstance(outcome, Cox)
    return float(outcome.log_likelihood(_pieces(solved), solved.regression.record.place))


class Baseline(NamedTuple):
    """Breslow's steps, at the events in order of time, where the solver's columns are zero."""

    times: np.ndarray
    strata: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, solved: Solved) -> "Baseline":
        inputs = solved.regression.inputs
        stop, stratum = inputs.response.stop, inputs.covariates.stratum
        assert stop is not None
        rows = _pieces(solved)
        steps = hazard_steps(inputs.y, rows.risk, rows.weight, solved.regression.record.place)
        events = np.flatnonzero(inputs.y)
        events = events[np.argsort(stop[events], kind="stable")]
        strata = np.zeros(len(events), int) if stratum is None else stratum[events]
        return cls(stop[events], strata, steps[events])

    def cumulative(self, stratum: int, times: np.ndarray) -> np.ndarray:
        own = self.strata == stratum
        totals = np.r_[0.0, np.cumsum(self.steps[own])]
        return totals[np.searchsorted(self.times[own], times, "right")]
