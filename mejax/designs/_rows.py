"""The rows that the regression designs draw, and the one reader that makes records of them."""

import jax.numpy as jnp

from .._jax import frozen_tree
from .._linalg import upper
from .._types import Array, Tree
from ..measurement.replicates import Scatter
from ..measurement.validated import Checked
from ..methods.model import Model, Reader, Record
from ..scores.cox import Spell

DesignRow = dict[str, Array]


def scatter_of(deviations: Array, readings: int) -> DesignRow:
    """Return what a row holds of its replicates, from their deviations about their mean."""
    scatter = upper(deviations.T @ deviations)
    return {"scatter": scatter, "count": jnp.full_like(scatter, readings)}


def _detail(row: DesignRow, w: Array) -> Tree:
    """Return what the row's measurement takes from it, beside the reading."""
    if "scatter" in row:
        return Scatter(row["scatter"], row["count"])
    if "truth" in row:
        return Checked(jnp.where(row["seen"] > 0, row["truth"], w), row["seen"])
    return row.get("var")


@frozen_tree
class RowReader(Reader):
    """Reads a dict that has "y", or else "time" and "event".

    It may also have "z", "w", "var", "scatter", "count", "truth" and "seen".
    """

    def __call__(self, row: Tree, model: Model) -> Record:
        if "time" in row:
            # The baseline hazard absorbs the intercept, but the true covariates still have a mean.
            record = Record(y=row["event"], z=None, related=jnp.ones(1), place=Spell(row["time"]))
        else:
            record = Record(y=row["y"], z=jnp.append(1.0, row.get("z", jnp.zeros(0))))
        if "w" not in row:
            return record
        w = jnp.atleast_1d(row["w"])
        return record._replace(w=w, details=(_detail(row, w),))
