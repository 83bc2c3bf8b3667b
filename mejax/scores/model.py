"""The shape of a regression with noisy covariates, and one of its rows as the scores see it.

A row of data is a dict with "y", and as needed "z" (exact covariates), "w" (mean readings),
"offset", and what `errors` and `calibration` read. `known` is a dict of numbers that are given.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from .._jax import Array
from ..laws import Law
from .families import Family

Record = dict[str, Any]


@dataclass(frozen=True)
class Model:
    """Everything that decides the form of the equations. β lists the exact covariates first."""

    family: Family
    exact: int  # how many exact covariates, with any intercept
    degrees: tuple[int, ...] = ()  # of each noisy covariate
    kinds: tuple[str, ...] = ()  # for each: "law", "row", "reliability", "replicates" or "truth"
    intercept: bool = False  # whether to put a 1 before "z"
    has_constant: bool = True  # whether the exact covariates span a constant
    correlated: bool = False  # whether replicates give the errors' covariances too
    normal_errors: bool = True
    covariates: str = "normal"  # X given z: "normal", "marginals" (of known["x"]) or "known"
    corr: str = "independence"
    shared_errors: bool = False  # in a GEE, whether a cluster's rows have the same reading

    @property
    def size(self) -> int:
        return self.exact + sum(self.degrees)

    @property
    def without_correlation(self) -> "Model":
        return replace(self, corr="independence", shared_errors=False)

    def of_kind(self, kind: str) -> list[int]:
        return [a for a, own in enumerate(self.kinds) if own == kind]


class RowError(NamedTuple):
    """A row's error: a known law, plus a normal part that is estimated or is given by row."""

    law: Law
    extra: Array

    @property
    def mean(self) -> Array:
        return self.law._mean()

    @property
    def cov(self) -> Array:
        return self.law.cov if self.extra is None else self.law.cov + self.extra

    def cgf(self, t: Array) -> Array:
        """Of the error less its mean."""
        value = self.law._cgf(t) - t @ self.mean
        return value if self.extra is None else value + t @ self.extra @ t / 2


class Row(NamedTuple):
    y: Array
    z: Array
    w: Array  # the mean reading, less the mean of its error
    offset: Array
    error: RowError

    def split(self, beta: Array) -> tuple[Array, Array]:
        """The exact part of the linear predictor, and the slopes of the noisy covariates."""
        return self.offset + self.z @ beta[: len(self.z)], beta[len(self.z) :]

    def beside(self, x: Array) -> Array:
        return jnp.concatenate([self.z, x])


def exact_covariates(model: Model, record: Record) -> Array:
    return jnp.concatenate([jnp.ones(int(model.intercept)), record.get("z", jnp.zeros(0))])


def readings(record: Record) -> Array:
    return jnp.atleast_1d(record["w"])
