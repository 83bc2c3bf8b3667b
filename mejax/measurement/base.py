"""What every kind of measurement provides."""

from collections.abc import Sequence
from dataclasses import replace
from enum import Flag, auto
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._errors import InputError, listed
from .._jax import Array, Tree, frozen_tree, namespace, static
from ..laws import Law
from ..rows import Rows
from ..scores.row import Posterior, RowError


class Offer(Flag):
    """What a measurement can give a method."""

    NOTHING = 0
    ERROR = auto()  # `error`: the law of the reading less the truth, which is independent of it
    MEAN = auto()  # `posterior`, whose mean is right
    LAW = auto()  # `posterior`, whose variance is right too
    INSTRUMENT = auto()  # that mean is unrelated to the error of the reading
    MATRIX = auto()  # `matrix`: the chance of each recorded level, given the true one
    TRUTH = auto()  # `truth`: the true values, in the rows that were checked


class Observed(NamedTuple):
    """What a table holds of one term, with any leading axes for its rows. A gap is NaN."""

    readings: Array  # (..., readings); for a label, the position of its level
    beside: Array = None  # (..., columns): variances, true values or instruments

    @property
    def count(self) -> Array:  # type: ignore[override]
        return (self.readings == self.readings).sum(axis=-1)

    @property
    def mean(self) -> Array:
        if self.readings.shape[-1] == 1:
            return self.readings[..., 0]
        return filled(self.readings, 0.0).sum(axis=-1) / self.count


def filled(values: Array, other: Array) -> Array:
    """With `other` in the gaps."""
    return namespace(values, other).where(values == values, values, other)


def side_by_side(columns: Sequence[Array]) -> Array:
    return namespace(columns).stack(columns, axis=-1)


class Evidence(NamedTuple):
    """What one row tells a measurement."""

    w: Array  # the mean reading of each of its terms
    detail: Any  # what its `take` gave
    z: Array  # whatever is exact and may be related to the true values
    checks: Array  # how many rows a checked one stands for
    precision: Array = 1.0  # the part of the row's weight that says nothing of the population


class Sample(NamedTuple):
    """The same for all the rows of a table, for the checks before a fit."""

    names: list[str]
    evidence: Evidence
    rows: Rows
    strict: bool  # whether a correction depends on it
    levels: Sequence[Any] = ()  # of a label
    elsewhere: bool = False  # whether these are the rows of a validation table

    @property
    def weights(self) -> np.ndarray:
        return self.rows.weights


@frozen_tree
class Measurement:
    """What is known about the error of one term, or of several together.

    It is a pytree whose leaves are the known numbers, so they change with no new compilation.
    """

    offers: ClassVar[Offer] = Offer.NOTHING
    title: ClassVar[str]  # for the manual and for messages
    example: ClassVar[str]  # how a formula says it
    assumes: ClassVar[str] = "errors that are independent of all else"
    # Whether its model of the true covariates must cover every noisy term.
    exclusive: ClassVar[bool] = False
    # Whether it says more than the readings do, which a spatial model would have to ignore.
    informed: ClassVar[bool] = True

    terms: tuple[int, ...] = static(default=(0,))

    # From a table to a row

    def take(self, observed: Sequence[Observed], centres: Array) -> Tree:
        """What a row needs beside its mean readings, from which `centres` are taken away."""
        return None

    def predictors(self, observed: Sequence[Observed]) -> list[Array]:
        """Columns that count as exact in the model of the other true covariates."""
        return []

    def joined(self, other: "Measurement") -> "Measurement | None":
        """One measurement for the terms of both, if they must be estimated together."""
        return None

    def settled(self) -> "Measurement":
        """Without whatever it kept only for `joined`."""
        return self

    def placed(self, position: int) -> "Measurement":
        return replace(self, terms=(position,))

    # Its unknowns

    def start(self, regressors: int) -> Tree:
        return ()

    def equations(self, params: Tree, row: Evidence) -> Tree:
        return ()

    # What it offers

    def error(self, params: Tree, row: Evidence) -> RowError:
        raise NotImplementedError

    @property
    def is_normal(self) -> bool:
        return True

    @property
    def varies_by_row(self) -> bool:
        """Whether the law of the error can differ from row to row."""
        return True

    def posterior(self, params: Tree, row: Evidence) -> Posterior:
        raise NotImplementedError

    def matrix(self, params: Tree) -> Array:
        raise NotImplementedError

    def truth(self, row: Evidence) -> tuple[Array, Array]:
        """The true values, or the readings where there are none, and 1 if all are known."""
        raise NotImplementedError

    def deconvolution(self, name: str, observed: Observed) -> Law | np.ndarray:
        """For a smooth curve: the law of a reading's error, or repeated readings that show it."""
        raise InputError(
            f"In s(), me({name}) needs var=, sd=, law=, reliability=, repeated readings or "
            "replicates=, the same for every row."
        )

    # About itself

    def require_usable(self, name: str) -> None:
        """Refuse what cannot serve a regression."""

    def assess(self, sample: Sample) -> list[dict[str, float]]:
        """Refuse or warn of bad data, and give facts about each term for the summary."""
        return [{} for _ in self.terms]

    def confusion(self, sample: Sample) -> np.ndarray | None:
        """The checked rows, counted by recorded and true level."""
        return None

    def if_too_large(self, variance: float) -> str:
        """A hint for an error variance that leaves no signal."""
        return ""

    def assuming(
        self, name: str, observed: Observed, **values: float
    ) -> tuple["Measurement", Observed]:
        """The measurement that `sensitivity` puts in its place. It is linear in the values."""
        raise InputError(
            f"sensitivity() cannot vary {listed(values)} for {name}, which has {self.title}, as in "
            f"{self.example}."
        )

    def for_another_study(self) -> "Measurement":
        """As it is estimated from a table of its own."""
        raise InputError("validation= needs every noisy term that it serves to have truth=.")
