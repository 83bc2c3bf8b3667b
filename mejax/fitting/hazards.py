"""A Cox model's baseline hazard and partial likelihood, with the risks that its method uses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import Array, Tree
from ..methods import METHODS
from ..methods.model import Model, Record
from ..methods.view import View
from ..scores.cox import Cox, Pieces, hazard_steps
from ..tracing import run_compiled
from .solved import Solved


def _pieces(table: Record, model: Model, params: Tree, beta: Array, method: str) -> Pieces:
    pieces = METHODS[method].pieces
    assert pieces is not None
    return jax.vmap(lambda record: pieces(View(model, params, record), beta))(table)


def _steps(table: Record, *rest: Tree) -> Array:
    rows = _pieces(table, *rest)
    return hazard_steps(jnp.round(rows.event), rows.risk, rows.weight, table.place)


def _log_likelihood(table: Record, model: Model, *rest: Tree) -> Array:
    assert isinstance(model.outcome, Cox)
    return model.outcome.log_likelihood(_pieces(table, model, *rest), table.place)


def _arguments(solved: Solved) -> tuple[Tree, ...]:
    own = solved.regression
    return own.record, own.model, solved.params, solved.beta, own.method_name


def log_likelihood(solved: Solved) -> float:
    return float(run_compiled(_log_likelihood, *_arguments(solved)))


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
        steps = np.asarray(run_compiled(_steps, *_arguments(solved)))
        events = np.flatnonzero(inputs.y)
        events = events[np.argsort(stop[events], kind="stable")]
        strata = np.zeros(len(events), int) if stratum is None else stratum[events]
        return cls(stop[events], strata, steps[events])

    def cumulative(self, stratum: int, times: np.ndarray) -> np.ndarray:
        own = self.strata == stratum
        totals = np.r_[0.0, np.cumsum(self.steps[own])]
        return totals[np.searchsorted(self.times[own], times, "right")]
