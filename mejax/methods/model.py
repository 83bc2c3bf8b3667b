"""A regression as the methods see it: an outcome, a design row, and a measurement for each term."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from .._jax import Array, Tree, frozen_tree, static
from ..measurement import Measurement, Offer
from ..measurement.covariates import NormalCovariates
from ..scores import polynomial
from ..scores.glm import Glm
from ..scores.outcome import Outcome
from ..scores.row import Monomials, NoisyColumns, is_linear


class Record(NamedTuple):
    """One row of data, or with a leading axis a table. What a model lacks is None."""

    y: Array
    z: Array  # the exact columns
    # The mean reading of each me() term, the level of each mc() term, and last a noisy response.
    w: Array = None
    details: tuple[Any, ...] = ()  # for each measurement, what it takes from the row
    offset: Array = None
    carried: Array = None  # exact values that the noisy columns need
    related: Array = None  # what the true covariates may depend on, beside z
    checks: Array = None  # one over the chance of being checked
    kept: Array = None  # the share of the error that the exact columns leave
    place: Any = None  # among the other rows, for an outcome that couples them
    weight: Array = None  # of the whole row, where the engine is given none
    precision: Array = None  # the part of its weight that is a prior weight or a number of trials


@frozen_tree
class Columns:
    """The design's noisy columns. Here they are the powers of each covariate, up to its degree."""

    degrees: tuple[int, ...] = static(default=())

    @property
    def count(self) -> int:
        return sum(self.degrees)

    @property
    def noisy(self) -> int:
        """The number of me() covariates."""
        return len(self.degrees)

    @property
    def levels(self) -> tuple[int, ...]:
        """The number of levels of each mc() covariate."""
        return ()

    @property
    def monomials(self) -> Monomials | None:
        axes = range(self.noisy)
        return tuple(
            tuple(r if b == a else 0 for b in axes)
            for a in axes
            for r in range(1, self.degrees[a] + 1)
        )

    @property
    def is_plain(self) -> bool:
        """Whether each noisy covariate is one column."""
        return self.count == self.noisy

    def at(self, record: Record, levels: Sequence[Array]) -> NoisyColumns:
        """For one row, in which each mc() covariate has the level that a one-hot vector marks."""
        monomials = self.monomials or ()
        return NoisyColumns(partial(polynomial.powers, monomials=monomials), monomials)


@frozen_tree
class Reader:
    """Turns a row of some other form into a `Record`."""

    def __call__(self, row: Tree, model: "Model") -> Record:
        raise NotImplementedError


@frozen_tree
class Model:
    """It is a pytree, and the one argument of every stack. β lists the exact columns first."""

    outcome: Outcome
    exact: int = static()  # the number of exact columns
    columns: Columns = Columns()
    measurements: tuple[Measurement, ...] = ()
    covariates: NormalCovariates = NormalCovariates()
    related: int = static(default=0)
    reader: Reader | None = None

    @property
    def size(self) -> int:
        return self.exact + self.columns.count

    @property
    def regressors(self) -> int:
        return self.exact + self.related

    @property
    def glm(self) -> Glm:
        assert isinstance(self.outcome, Glm)
        return self.outcome

    @property
    def independent(self) -> "Model":
        return replace(self, outcome=self.outcome.independent)

    @property
    def is_correlated(self) -> bool:
        return self.outcome.independent is not self.outcome

    def _serving(self, first: int, count: float) -> list[Measurement]:
        return [own for own in self.measurements if first <= own.terms[0] < first + count]

    @property
    def continuous(self) -> list[Measurement]:
        return self._serving(0, self.columns.noisy)

    @property
    def labels(self) -> list[Measurement]:
        return self._serving(self.columns.noisy, len(self.columns.levels))

    @property
    def response(self) -> Measurement | None:
        found = self._serving(self.columns.noisy + len(self.columns.levels), math.inf)
        return found[0] if found else None

    @property
    def classical(self) -> list[int]:
        """The covariates whose readings are the truth plus an independent error."""
        return sorted(a for own in self.continuous if Offer.ERROR in own.offers for a in own.terms)

    @property
    def is_linear(self) -> bool:
        """Whether every column is linear in the noisy covariates."""
        return is_linear(self.columns.monomials)

    @property
    def normal_errors(self) -> bool:
        return all(own.is_normal for own in self.measurements)

    def is_(self, law: str) -> bool:
        """Whether the recorded response has this family with its canonical link."""
        return self.outcome.is_(law) and self.response is None

    def offers(self, continuous: Offer, labels: Offer = Offer.MATRIX) -> bool:
        """Whether each me() covariate offers one of the first, and all else one of the second."""
        own = self.continuous
        return all(m.offers & (continuous if m in own else labels) for m in self.measurements)

    def read(self, row: Tree) -> Record:
        return row if isinstance(row, Record) or self.reader is None else self.reader(row, self)
