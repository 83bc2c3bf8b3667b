"""One row of a regression with noisy covariates, as the scores see it.

The design row is d(x) = (z, base + mix f(x)). Its exact columns are z. The others are linear in a
few features f of the true covariates x, so a score needs only the moments of those features.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._types import Array, Scalar, Tree
from ..laws import Law
from ..laws.internals import cumulant, mean_vector, vector_cgf

Monomials = tuple[tuple[int, ...], ...]  # for each feature, the power of each covariate


class Posterior(NamedTuple):
    """A normal law for the true covariates."""

    mean: Array
    cov: Array


class RowError(NamedTuple):
    """The error of a row's readings. It is normal, but for the coordinates in `laws`."""

    mean: Array
    cov: Array
    laws: Sequence[tuple[tuple[int, ...], Law]] = ()

    def cgf(self, t: Array) -> Array:
        """The cumulant generating function of the error, once its mean is taken away."""
        value = t @ self.cov @ t / 2
        for coordinates, law in self.laws:
            part = jnp.stack([t[a] for a in coordinates])
            value += vector_cgf(law, part) - part @ mean_vector(law) - part @ law.cov @ part / 2
        return value

    def cumulant(self, order: int, coordinate: int) -> Array | None:
        """Return a cumulant of order 3 or more, or None for a normal coordinate, which has none."""
        for coordinates, law in self.laws:
            if coordinate in coordinates:
                return cumulant(law, order)[coordinates.index(coordinate)]
        return None


class NoisyColumns(NamedTuple):
    """The columns base + mix f(x). Without `base` and `mix`, they are the features themselves."""

    features: Callable[[Array], Array]
    monomials: Monomials | None  # if the features are monomials
    base: Array | None = None
    mix: Array | None = None


class Nodes(NamedTuple):
    """Values of the features, a row for each node, with weights that sum to one."""

    features: Array
    weights: Array

    @classmethod
    def at(cls, features: Array) -> "Nodes":
        return cls(features[None], np.ones(1))


class Row(NamedTuple):
    """The response, the exact columns and the readings of one row, with the readings' error."""

    y: Array
    z: Array
    offset: Scalar
    w: Array  # the mean readings, less the mean of their error
    error: RowError
    columns: NoisyColumns
    place: Tree = None  # among the other rows, for an outcome that couples them

    @property
    def is_linear(self) -> bool:
        """Whether the features are the covariates themselves."""
        return is_linear(self.columns.monomials)

    def split(self, beta: Array) -> tuple[Array, Array]:
        """Return the exact part of the linear predictor, and k, the slopes of the features."""
        exact = self.offset + self.z @ beta[: len(self.z)]
        slopes = beta[len(self.z) :]
        if self.columns.base is None or self.columns.mix is None:
            return exact, slopes
        return exact + self.columns.base @ slopes, slopes @ self.columns.mix

    def design(self, features: Array) -> Array:
        """Return the design row at these features."""
        return self.expected(1.0, features)

    def expected(self, mean: Scalar, moments: Array) -> Array:
        """Return E s d(x) for some random number s, from E s and E s f(x)."""
        if self.columns.base is not None and self.columns.mix is not None:
            moments = mean * self.columns.base + self.columns.mix @ moments
        return jnp.concatenate([mean * self.z, moments])

    def averaged(self, values: Array, nodes: Nodes) -> Array:
        """Return the mean over the nodes of a value times the design row."""
        shares = nodes.weights * values
        if len(shares) == 1:  # in this form the compiler sees that the Jacobian is symmetric
            return shares[0] * self.design(nodes.features[0])
        return self.expected(shares.sum(), shares @ nodes.features)

    def predictors(self, beta: Array, nodes: Nodes) -> Array:
        """Return the linear predictor at each node."""
        exact, slopes = self.split(beta)
        return exact + nodes.features @ slopes


def is_linear(monomials: Monomials | None) -> bool:
    return monomials is not None and all(sum(powers) == 1 for powers in monomials)
