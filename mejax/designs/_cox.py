"""A cohort with a time to an event, and covariates that are measured with error."""

from typing import Any

import jax
import jax.numpy as jnp

from .._errors import InputError, one_of, whole_number
from .._jax import Array, Tree, frozen_tree, numbers, pytree, require
from .._linalg import upper
from ..engine import Staged
from ..laws import Law
from ..laws._base import as_law
from ..measurement.classical import KnownLaw
from ..measurement.covariates import KnownCovariates, NormalCovariates
from ..measurement.replicates import Replicates, Scatter
from ..methods.model import Columns, Model, Reader, Record
from ..scores import cox
from ._base import Design
from ._rows import resolve


@frozen_tree
class _CohortReader(Reader):
    def __call__(self, row: Tree, model: Model) -> Record:
        detail = Scatter(row["scatter"], row["count"]) if "scatter" in row else None
        return Record(
            y=row["event"],
            z=None,
            w=jnp.atleast_1d(row["w"]),
            details=(detail,),
            related=jnp.ones(1),
            place=cox.Spell(row["time"]),
        )


@pytree
class Cox(Design):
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

    _static = ("readings",)

    def __init__(
        self,
        beta: Any,
        x: Law,
        error: Law,
        *,
        hazard: Any = 1.0,
        censoring: Any = 1.0,
        follow_up: Any = None,
        readings: int = 1,
    ) -> None:
        self.beta = numbers("beta", beta, (1,))
        self.x, self.error = as_law("x", x), as_law("error", error)
        if not len(self.beta) == self.x.dim == self.error.dim:
            raise InputError(
                f"beta, x and error have {len(self.beta)}, {self.x.dim} and {self.error.dim} "
                "coordinates, which must be the same. A Cox model has no intercept."
            )
        self.hazard, self.censoring = numbers("hazard", hazard), numbers("censoring", censoring)
        require(self.hazard, lambda v: v > 0, "hazard must be positive")
        require(self.censoring, lambda v: v >= 0, "censoring must be zero or more")
        self.follow_up = None if follow_up is None else numbers("follow_up", follow_up)
        if self.follow_up is not None:
            require(self.follow_up, lambda v: v > 0, "follow_up must be positive")
        self.readings = whole_number("readings", readings, 1, 100)

    @property
    def truth(self) -> Array:  # type: ignore[override]
        return self.beta

    @property
    def terms(self) -> list[str]:
        return [f"beta{i + 1}" for i in range(len(self.beta))]

    @property
    def methods(self) -> tuple[str, ...]:
        return ("cs", "rc", "simex", "naive")

    def draw(self, key: Array) -> dict[str, Array]:
        keys = jax.random.split(key, 2 + self.readings)
        x, waits = self.x._draw(keys[0]), jax.random.exponential(keys[1], (2,))
        time, lost = waits[0] / (self.hazard * jnp.exp(x @ self.beta)), waits[1] / self.censoring
        if self.follow_up is not None:
            lost = jnp.minimum(lost, self.follow_up)
        errors = jax.vmap(self.error._draw)(keys[2:])
        row = {
            "time": jnp.minimum(time, lost),
            "event": jnp.where(time <= lost, 1.0, 0.0),
            "w": x + errors.mean(axis=0),
        }
        if self.readings == 1:
            return row
        deviations = errors - errors.mean(axis=0)
        scatter = upper(deviations.T @ deviations)
        return row | {"scatter": scatter, "count": jnp.full_like(scatter, self.readings)}

    def estimator(self, method: str, nuisance: str = "estimated") -> Staged:
        terms = tuple(range(self.x.dim))
        known = one_of("nuisance", nuisance, ("estimated", "known")) == "known"
        error = KnownLaw(terms=terms, law=self.error)
        model = Model(
            outcome=cox.Cox(efron=False),  # the times are continuous, so none are tied
            exact=0,
            columns=Columns(degrees=(1,) * len(terms)),
            measurements=(
                error if self.readings == 1 else Replicates(terms=terms, correlated=True),
            ),
            covariates=KnownCovariates(law=self.x) if known else NormalCovariates(),
            related=1,
            reader=_CohortReader(),
        )
        return resolve(model, method).build(model)
