"""What a method needs of the response's model: a GLM, a GEE or Cox's."""

from typing import ClassVar

from .._jax import frozen_tree
from .._types import Array, Scalar, Tree
from .row import Monomials, Nodes, Row


@frozen_tree
class Outcome:
    """A row gives *pieces*, which are linear in the law of its covariates, so a method may average
    them over a rule. For a GLM they are the score. An outcome that is `coupled` then combines the
    pieces of all rows.
    """

    coupled: ClassVar[bool] = False

    @property
    def description(self) -> str:
        raise NotImplementedError

    @property
    def independent(self) -> "Outcome":
        """The same without a working correlation."""
        return self

    @property
    def has_mean(self) -> bool:
        """Whether it is a model of the mean and variance, as the quasi-score needs."""
        return False

    @property
    def shared_readings(self) -> tuple[bool, ...]:
        """For each me() covariate of a GEE, whether a cluster has one reading for all its rows."""
        return ()

    def is_(self, law: str) -> bool:
        """Whether it is this family with its canonical link."""
        return False

    def pieces(self, beta: Array, row: Row, nodes: Nodes) -> Tree:
        """The error-free pieces, averaged over values of the features."""
        raise NotImplementedError

    def can_correct(self, monomials: Monomials | None) -> bool:
        """Whether columns of this form have a corrected score."""
        raise NotImplementedError

    def corrected(self, beta: Array, row: Row) -> Tree:
        """Pieces whose mean, given the true covariates, is that of the error-free ones."""
        raise NotImplementedError

    def weighted(self, pieces: Tree, weight: Scalar) -> Tree:
        """The pieces of a row that counts `weight` times as much."""
        raise NotImplementedError

    def arranged(self, place: Tree) -> Tree:
        """The rows' places, in the form that `combine` takes."""
        return place

    def resampled(self, place: Tree, copies: Array) -> Tree:
        """The places when each row is taken so many times."""
        return place

    def combine(self, pieces: Tree, place: Tree) -> Array:
        """Each row's part of the score, by `contexts` and then `in_context`."""
        return pieces

    def contexts(self, pieces: Tree, place: Tree) -> Tree:
        """What each row needs of the others, from the pieces of every row."""
        raise NotImplementedError

    def in_context(self, pieces: Tree, context: Tree) -> Array:
        """One row's part of the score."""
        raise NotImplementedError
