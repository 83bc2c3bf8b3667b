"""The solver's columns along one noisy covariate, with everything else at its mean."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax import Array
from ..engine import at_rows
from ..methods.model import Columns, Record
from .regression import Regression


def _design_row(u: Array, record: Record, levels: list[Array], columns: Columns) -> Array:
    own = columns.at(record, levels)
    noisy = own.features(u) if own.mix is None else own.base + own.mix @ own.features(u)
    return noisy if record.z is None else jnp.concatenate([record.z, noisy])


def along(regression: Regression, a: int, at: np.ndarray, rows: Any) -> tuple[np.ndarray, Any]:
    """The columns and the offset when covariate `a` takes these values. Means are over `rows`."""
    table, columns = regression.record, regression.model.columns

    def mean(values: Any) -> Any:
        return None if values is None else values[rows].mean(axis=0)

    u = np.tile(mean(table.w)[: columns.noisy], (len(at), 1))
    u[:, a] = at - regression.basis.centres[a]
    levels = [
        mean(table.w[:, [columns.noisy + i]] == np.arange(size))
        for i, size in enumerate(columns.levels)
    ]
    record = Record(y=None, z=mean(table.z), carried=mean(table.carried))
    return at_rows(_design_row, u, record, levels, columns), mean(table.offset)
