"""Classical error: the reading is the truth plus an independent error, whose size is given."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._errors import InputError, warn
from .._jax import Array, Tree, frozen_tree, static
from ..laws import Laplace, Law, Normal
from ..scores.row import RowError
from .base import Evidence, Measurement, Observed, Offer, side_by_side


def normal_error(variances: Sequence[Array]) -> RowError:
    size = range(len(variances))
    cov = jnp.array([[variances[a] if a == b else 0.0 for b in size] for a in size])
    return RowError(np.zeros(len(variances)), cov)


@frozen_tree
class Classical(Measurement):
    offers: ClassVar[Offer] = Offer.ERROR

    spelt: str = static(default="")  # "var" or "sd", if the user gave one of those

    def if_too_large(self, variance: float) -> str:
        if self.spelt == "var" and variance < 1:
            return " Was a standard deviation meant? Use sd=."
        if self.spelt == "sd" and variance > 1:
            return " Was a variance meant? Use var=."
        return ""

    def assuming(
        self, name: str, observed: Observed, **values: float
    ) -> tuple[Measurement, Observed]:
        if values.keys() == {"reliability"}:
            return Reliability(reliability=np.array([values["reliability"]])), observed
        if values.keys() == {"var"}:
            return self.with_variance(name, observed, values["var"])
        return super().assuming(name, observed, **values)

    def with_variance(
        self, name: str, observed: Observed, var: float
    ) -> tuple[Measurement, Observed]:
        return KnownLaw(law=Normal(var=var)), observed

    def in_matrix(self, variance: float) -> bool:
        """Whether it agrees with an `error_cov` that has this variance on its diagonal."""
        return False


@frozen_tree
class Unknown(Classical):
    """Nothing is said of the error. Only `error_cov=` or a spatial model can make up for that."""

    offers: ClassVar[Offer] = Offer.NOTHING
    informed: ClassVar[bool] = False

    def require_usable(self, name: str) -> None:
        raise InputError(
            f"me({name}) has no information about its error. Give var=, sd=, law=, reliability=, "
            f"truth= or instrument=, or repeated readings as in me({name}, second)."
        )

    def in_matrix(self, variance: float) -> bool:
        return True


@frozen_tree
class KnownLaw(Classical):
    title: ClassVar[str] = "a known variance or law"
    example: ClassVar[str] = "me(w, var=0.25)"

    law: Law

    @property
    def is_normal(self) -> bool:
        return self.law._is_normal()

    @property
    def varies_by_row(self) -> bool:
        return False

    def error(self, params: Tree, row: Evidence) -> RowError:
        laws = () if self.is_normal else [(tuple(range(self.law.dim)), self.law)]
        return RowError(self.law._mean(), self.law.cov, laws)

    def deconvolution(self, name: str, observed: Observed) -> Law:
        return self.law

    def with_variance(
        self, name: str, observed: Observed, var: float
    ) -> tuple[Measurement, Observed]:
        if isinstance(self.law, Laplace):
            return replace(self, law=Laplace(var=var)), observed
        if not self.is_normal:
            warn(f"sensitivity() takes the error of {name} as normal.")
        return replace(self, law=Normal(mean=self.law._mean()[0], var=var)), observed

    def in_matrix(self, variance: float) -> bool:
        return bool(self.spelt and np.isclose(self.law.var, variance, rtol=1e-9, atol=0))


@frozen_tree
class RowVariance(Classical):
    title: ClassVar[str] = "a variance for each row"
    example: ClassVar[str] = "me(w, sd=se)"

    scale: Array = 1.0  # multiplies the column, so that `sensitivity` can vary it

    def take(self, observed: Sequence[Observed], centres: Array) -> Array:
        return side_by_side([term.beside[..., 0] for term in observed])

    def error(self, params: Tree, row: Evidence) -> RowError:
        return normal_error(list(self.scale * row.detail))

    def with_variance(
        self, name: str, observed: Observed, var: float
    ) -> tuple[Measurement, Observed]:
        if not observed.beside.any():
            return super().with_variance(name, observed, var)
        return replace(self, scale=var / observed.beside.mean()), observed


class Spread(NamedTuple):
    mean: Array
    total: Array  # the variance of the readings


@frozen_tree
class Reliability(Classical):
    """The error variance is (1 - r) V, with V the variance of the readings."""

    title: ClassVar[str] = "a known reliability"
    example: ClassVar[str] = "me(w, reliability=0.8)"

    reliability: Array

    @staticmethod
    def checked(name: str, value: np.ndarray) -> np.ndarray:
        if ((value <= 0) | (value > 1)).any():
            raise InputError(
                f"The reliability of {name} must be above 0 and at most 1, not {value.tolist()}."
            )
        return value

    def start(self, regressors: int) -> Spread:
        return Spread(np.zeros(len(self.terms)), np.zeros(len(self.terms)))

    def equations(self, params: Spread, row: Evidence) -> Spread:
        deviation = row.w - params.mean
        return Spread(deviation, deviation**2 - params.total)

    def error(self, params: Spread, row: Evidence) -> RowError:
        return normal_error(list((1 - self.reliability) * params.total))

    def deconvolution(self, name: str, observed: Observed) -> Law:
        return Normal(var=(1 - self.reliability[0]) * observed.mean.var())
