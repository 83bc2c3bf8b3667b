"""From the rows that the designs draw to the methods' records."""

import jax.numpy as jnp

from .. import methods
from .._errors import InputError
from .._jax import Array, Tree, frozen_tree
from ..measurement.replicates import Scatter
from ..measurement.validated import Checked
from ..methods.method import Method
from ..methods.model import Model, Reader, Record
from ..methods.structural import has_closed_form

_LISTED = ("cs", "conditional", "rc", "qs", "ss", "cpn", "simex", "naive")


def _detail(row: dict[str, Array], w: Array) -> Tree:
    if "scatter" in row:
        return Scatter(row["scatter"], row["count"])
    if "truth" in row:
        return Checked(jnp.where(row["seen"] > 0, row["truth"], w), row["seen"])
    return row.get("var")


@frozen_tree
class RowReader(Reader):
    """Reads a dict of "y", and maybe "z", "w", "var", "scatter", "count", "truth" and "seen"."""

    def __call__(self, row: Tree, model: Model) -> Record:
        z = jnp.append(1.0, row.get("z", jnp.zeros(0)))
        if "w" not in row:
            return Record(row["y"], z)
        w = jnp.atleast_1d(row["w"])
        return Record(row["y"], z, w, (_detail(row, w),))


def listed_methods(model: Model) -> tuple[str, ...]:
    """Those that a study runs when it names none. The slower and newer ones go by name."""
    names = methods.suitable(model)
    if not (has_closed_form(model) and model.classical):
        names = [name for name in names if name not in ("cs", "qs")]
    return tuple(name for name in _LISTED if name in names)


def resolve(model: Model, name: str) -> Method:
    method = methods.resolve(model, name)
    if method.name in ("mixture", "augmented"):
        raise InputError(
            f"Method '{name}' takes some of its form from the data. To study it, give "
            "mejax.FormulaEstimator a design whose rows have a column for each name in the formula."
        )
    return method
