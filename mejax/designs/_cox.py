"""A cohort with a time to an event, and covariates that are measured with error."""

from functools import partial

import jax
import jax.numpy as jnp

from .._errors import InputError, whole_number
from .._jax import full_precision, numbers, pytree, require
from .._types import Array
from ..laws import Law
from ..laws.internals import as_law, draw_vector
from ..methods import METHODS, suitable
from ..scores import cox
from ._base import Numbers, numbered_from_one
from ._corrected import Corrected
from ._rows import DesignRow, scatter_of


@pytree
class Cox(Corrected):
    """The hazard is `hazard` exp(X'β), and W = X + U is seen. A row is {"time", "event", "w"}.

    The methods are "cs", "rc", "simex" and "naive".

    Args:
        beta: The log hazard ratios. There is no intercept.
        x: The law of the true covariates.
        error: The law of one reading's error, with `laws.Zero()` for an exact covariate.
        hazard: The baseline hazard, which is constant.
        censoring: The rate at which rows are lost, whatever their covariates.
        follow_up: The time at which the study ends, if it does.
        readings: How many each row has. With several, "w" is their mean, and the error's
            covariance is estimated from "scatter" and "count".
    """

    def __init__(
        self,
        beta: Numbers,
        x: Law,
        error: Law,
        *,
        hazard: Numbers = 1.0,
        censoring: Numbers = 1.0,
        follow_up: Numbers | None = None,
        readings: int = 1,
    ) -> None:
        self.beta = numbers("beta", beta, (1,))
        self.x = as_law("x", x)
        self.error = as_law("error", error)
        if not len(self.beta) == self.x.dim == self.error.dim:
            raise InputError(
                f"beta, x and error have {len(self.beta)}, {self.x.dim} and {self.error.dim} "
                "coordinates, which must be the same. A Cox model has no intercept."
            )
        self.hazard = numbers("hazard", hazard)
        self.censoring = numbers("censoring", censoring)
        require(self.hazard, lambda v: v > 0, "hazard must be positive")
        require(self.censoring, lambda v: v >= 0, "censoring must be zero or more")
        self.follow_up = None if follow_up is None else numbers("follow_up", follow_up)
        if self.follow_up is not None:
            require(self.follow_up, lambda v: v > 0, "follow_up must be positive")
        self.readings = whole_number("readings", readings, 1, 100)

    @property
    def terms(self) -> list[str]:
        return numbered_from_one(len(self.beta))

    @property
    def methods(self) -> tuple[str, ...]:
        return tuple(name for name in suitable(self._model()) if not METHODS[name].needs_pilot)

    @full_precision()
    def draw(self, key: Array) -> DesignRow:
        keys = jax.random.split(key, 2 + self.readings)
        x = draw_vector(self.x, keys[0])
        waits = jax.random.exponential(keys[1], (2,))
        event_time = waits[0] / (self.hazard * jnp.exp(x @ self.beta))
        loss_time = waits[1] / self.censoring
        if self.follow_up is not None:
            loss_time = jnp.minimum(loss_time, self.follow_up)
        errors = jax.vmap(partial(draw_vector, self.error))(keys[2:])
        row: DesignRow = {
            "time": jnp.minimum(event_time, loss_time),
            "event": jnp.where(event_time <= loss_time, 1.0, 0.0),
            "w": x + errors.mean(axis=0),
        }
        if self.readings == 1:
            return row
        return row | scatter_of(errors - errors.mean(axis=0), self.readings)

    def _outcome(self) -> cox.Cox:
        return cox.Cox(efron=False)  # the times are continuous, so none are tied
