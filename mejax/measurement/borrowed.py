"""A measurement whose unknowns are estimated in another study, as `validation=` gives."""

import operator
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._jax import frozen_tree
from .._types import Array, Tree
from ..rows import Rows
from ..scores.row import Posterior
from .base import Evidence, Measurement, Observed, Offer


class Lent(NamedTuple):
    """Equations that another study solved. They are linear about their root.

    Attributes:
        root: That study's estimates, flattened.
        slope: Its Jacobian, over the total weight of the rows here.
    """

    root: Array
    slope: Array

    def added_to(self, equations: Tree, params: Tree) -> Tree:
        """Return one row's equations for these parameters, with its share of the other study's."""
        flat, rebuild = ravel_pytree(params)
        share = rebuild(jnp.matmul(self.slope, flat - self.root))
        return jax.tree.map(operator.add, equations, share)


@frozen_tree
class Borrowed(Measurement):
    """The other study's equations are linear about their root, so a slope and a root carry them.

    Each row here takes a share of them, and their meat is added to the sandwich afterward. Any
    checked rows here count too.

    Attributes:
        inner: The measurement as the other study sees it.
        root: That study's estimate of the unknowns, flattened. It is None until that is solved.
        slope: That study's Jacobian, over the total weight of the rows here. It is None likewise.
        for_the_method: What that study gives the method's own `stage_of_checked_rows`, if any.
    """

    title: ClassVar[str] = "a validation study in another table"
    example: ClassVar[str] = "truth=x, with validation="

    inner: Measurement
    root: Array | None
    slope: Array | None
    for_the_method: Lent | None = None

    # These three are constants of every other kind, but here they depend on `inner`.

    @property
    def offers(self) -> Offer:  # type: ignore[override]
        return self.inner.offers & ~Offer.TRUTH

    @property
    def exclusive(self) -> bool:  # type: ignore[override]
        return self.inner.exclusive

    @property
    def assumes(self) -> str:  # type: ignore[override]
        return f"{self.inner.assumes}, and errors like those of the validation study"

    def take(self, observed: Sequence[Observed], centres: Array) -> Tree:
        return self.inner.take(observed, centres)

    def start(self, regressors: int) -> Tree:
        return self.inner.start(regressors)

    def equations(self, params: Tree, row: Evidence) -> Tree:
        assert self.root is not None
        assert self.slope is not None
        return Lent(self.root, self.slope).added_to(self.inner.equations(params, row), params)

    def truth(self, row: Evidence) -> tuple[Array, Array]:
        return self.inner.truth(row)

    def posterior(self, params: Tree, row: Evidence) -> Posterior:
        return self.inner.posterior(params, row)

    def matrix(self, params: Tree) -> Array:
        return self.inner.matrix(params)

    def assuming(
        self, name: str, observed: Observed, rows: Rows | None = None, **values: float
    ) -> tuple[Measurement, Observed]:
        return self.inner.assuming(name, observed, rows, **values)
